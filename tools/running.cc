// The commands for a disk whose VM keeps running, as far as they need more than asking the server.
#include <fmt/core.h>
#include <sys/wait.h>

#include <thread>

#include "engine/base/text.h"
#include "engine/control/client.h"
#include "engine/control/socket.h"
#include "engine/io/holder.h"
#include "tools/console.h"
#include "tools/progress_meter.h"
#include "tools/target.h"

namespace bcache {
namespace {

using namespace std::chrono_literals;

// For a successor to load its plugin. Once it has locked the cache, it may take any time.
constexpr Duration kLongestLoad = 30s;

Status await_successor(const std::string& cache, pid_t pid, const Progress& progress) {
  Runtime& runtime = tool_runtime();
  for (TimePoint end = runtime.now() + kLongestLoad; progress({}, {});
       std::this_thread::sleep_for(10ms)) {
    const Result<ServerSearch> search = connect_to_server(cache);
    if (search && search->connection && call_server(search->connection, {"get", {"pid"}}, progress))
      return {};
    // One that has ended but not been waited for has no program.
    const bool has_ended =
        pid != 0 && access(fmt::format("/proc/{}/exe", pid).c_str(), F_OK) != 0 && errno == ENOENT;
    if (!has_ended && runtime.now() < end) continue;
    if (has_ended || !find_holder(cache))
      return Error{kNoServer,
                   "the server has ended: it was told to stop, or else its log says why"};
    end += kLongestLoad;
  }
  return Error{ECANCELED, ""};
}

}  // namespace

Status run_restart(const Invocation& invocation) {
  Invocation named = invocation;
  if (invocation.pid) {
    const Result<std::string> cache = cache_of_process(*invocation.pid);
    TRY(cache);
    named.cache = *cache;
  }
  if (named.cache.empty()) return Error{kBadUsage, "CACHE or --pid is required"};
  if (const ByteCount size = invocation.new_cache.size)
    named.arguments = {std::to_string(size.value)};
  const auto server = require_server(named);
  TRY(server);
  const std::optional<Holder> holder = find_holder(named.cache);
  ProgressMeter meter(named);
  TRY(meter.conclude(call_server(*server, request_of(named), meter.callback()).status()));
  TRY(meter.conclude(await_server_exit(*server, meter.callback())));
  return meter.conclude(await_successor(named.cache, holder ? holder->pid : 0, meter.callback()));
}

Status run_snapshot_create(const Invocation& invocation) {
  if (!invocation.run) {
    if (!invocation.arguments.empty()) return run_in_server(invocation);
    return Error{kBadUsage, "NAME or --run is required"};
  }
  ControlRequest request = request_of(invocation);
  if (request.arguments.empty())
    request.arguments = {fmt::format("run-{:08x}", static_cast<uint32_t>(tool_runtime().random()))};
  request.arguments.emplace_back("uri");
  const auto ask = [&](const char* command) -> Result<std::string> {
    const auto server = require_server(invocation);
    TRY(server);
    request.command = command;
    return call_server(*server, request, {});
  };
  const Result<std::string> uri = ask("snapshot create");
  TRY(uri);
  // Should this process be killed, the server sees it hang up.
  const auto holder = require_server(invocation);
  request.command = "snapshot hold";
  if (const Result<ByteVector> hold = encode_request(request); holder && hold)
    send_message(*holder, *hold).ignore();

  // NOLINTBEGIN(cert-env33-c,concurrency-mt-unsafe): it is the user's command, and the only thread.
  setenv("uri", uri->c_str(), 1);
  const int status = uri->empty() ? 0 : system(invocation.run->c_str());
  const Result<std::string> removed = ask("snapshot remove");
  if (uri->empty())
    return Error{ENOTSUP, "the server has no socket that the command could connect to"};
  if (!removed) print_notice(removed.error().message);
  std::exit(WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status));
  // NOLINTEND(cert-env33-c,concurrency-mt-unsafe)
}

}  // namespace bcache
