// The caches that this host's servers hold.
#include <fmt/core.h>

#include <map>
#include <nlohmann/json.hpp>
#include <set>

#include "engine/base/advice.h"
#include "engine/base/parallel.h"
#include "engine/base/text.h"
#include "engine/control/client.h"
#include "engine/control/socket.h"
#include "engine/control/status.h"
#include "tools/console.h"
#include "tools/target.h"

namespace bcache {
namespace {

using Json = nlohmann::ordered_json;

constexpr Duration kPatienceWithServer = std::chrono::seconds(5);
constexpr size_t kServersAtOnce = 32;

// The members of `object` with these names.
Json members(const Json& object, std::initializer_list<const char*> names) {
  Json chosen = Json::object();
  for (const char* name : names) chosen[name] = object.at(name);
  return chosen;
}

std::string text_in(const Json& object, const char* name) {
  const Json value = object.value(name, Json());
  return value.is_string() ? value.get<std::string>() : "";
}

Json describe_cache(const Json& status) {
  Json cache = members(
      status, {"uuid", "label", "pid", "cache_mode", "state", "backing_complete", "backing_answers",
               "retired", "degraded", "offline", "dirty_data", "thin_data"});
  cache["paths"] = Json::array();
  for (const Json& device : status.at("devices")) {
    if (!text_in(device, "path").empty()) cache["paths"].push_back(text_in(device, "path"));
  }
  cache["volumes"] = Json::array();
  for (const Json& volume : status.at("volumes")) {
    Json& entry = cache["volumes"].emplace_back(members(
        volume, {"name", "size", "thin", "state", "cache_mode", "dirty_data", "thin_data"}));
    entry["backing"] = backing_in(text_in(volume, "served_as"));
  }
  return cache;
}

// Null if what listens there is no server, or no longer one.
Result<Json> ask_for_cache(const std::string& socket_name) {
  const Listener listener = connect_to_listener(socket_name);
  if (!listener.connection) return Json();
  const TimePoint deadline = tool_runtime().now() + kPatienceWithServer;
  const Result<std::string> answer =
      call_server(listener.connection, {"status", {"json"}},
                  [&](ByteCount, ByteCount) { return tool_runtime().now() < deadline; });
  if (!answer && answer.error().code == EACCES)
    return Error{EACCES, "other users' servers, which only root may ask"};
  if (!answer && answer.error().code == ECANCELED)
    return Error{ETIMEDOUT, "a server that does not answer"};
  if (!answer && answer.error().code == EPROTO && listener.is_trusted)
    return Error{EPROTO, "a server whose reply is malformed; is it of another release?"};
  if (!answer) return Json();
  try {
    Json cache = describe_cache(Json::parse(*answer));
    if (listener.is_trusted) return cache;
    // Anyone may take such a name, and claim any cache.
    const Result<ServerSearch> search = connect_to_server(cache["paths"].at(0).get<std::string>());
    return search && search->connection ? cache : Json();
  } catch (const Json::exception&) {
    return Json();
  }
}

std::string troubles_of(const Json& cache) {
  std::string words;
  if (cache["retired"] == true) words += ", RETIRED";
  if (cache["degraded"] == true) words += ", DEGRADED";
  if (cache["offline"] == true) return words + ", OFFLINE";
  return cache["backing_answers"] == false ? words + ", OUTAGE" : words;
}

std::string table_of(const Json& caches) {
  std::vector<TextRow> rows = {{"CACHE", "PID", "MODE", "EXPORT", "STATE", "DIRTY", "BACKING"}};
  const auto size_in = [](const Json& object, const char* name) {
    const Json& size = object[name];
    return human_size(ByteCount(size.is_number_unsigned() ? size.get<uint64_t>() : 0));
  };
  for (const Json& cache : caches) {
    std::string paths;
    for (const Json& path : cache["paths"])
      paths += (paths.empty() ? "" : " + ") + printable(path.get<std::string>());
    const auto add_row = [&](const Json& volume, const std::string& name,
                             const std::string& backing) {
      rows.push_back({paths, cache["pid"].dump(-1, ' ', true),
                      printable(text_in(volume, "cache_mode")), name,
                      printable(text_in(volume, "state")) + troubles_of(cache),
                      size_in(volume, "dirty_data"), backing});
    };
    if (cache["volumes"].empty()) add_row(cache, "-", "not opened yet");
    for (const Json& volume : cache["volumes"]) {
      const std::string name = printable_name(text_in(volume, "name"));
      const std::string backing = text_in(volume, "backing");
      add_row(volume, name.empty() ? "-" : name,
              volume["thin"] == true
                  ? fmt::format("none: {} of thin data", size_in(volume, "thin_data"))
              : backing.empty() ? "not recorded"
                                : backing);
    }
  }
  return in_columns(rows);
}

}  // namespace

Result<std::string> cache_of_process(uint64_t pid) {
  for (const std::string& name : all_socket_names()) {
    const Result<Json> cache = ask_for_cache(name);
    if (cache && !cache->is_null() && cache->at("pid") == pid && !cache->at("paths").empty())
      return cache->at("paths").front().get<std::string>();
  }
  return Error{
      kNoServer,
      fmt::format("process {} is no server that answers; `bcachectl list` shows those that are",
                  pid)};
}

Status run_list(const Invocation& invocation) {
  const std::vector<std::string> names = all_socket_names();
  Mutex mutex;
  size_t next = 0;
  // A mirror's server listens for each of its devices.
  std::map<std::string, Json> by_paths;
  std::set<std::string> failures;
  run_in_parallel(tool_runtime(), "list", std::min(names.size(), kServersAtOnce), [&] {
    for (Lock lock(mutex); next < names.size();) {
      const std::string& name = names[next++];
      lock.unlock();
      const Result<Json> cache = ask_for_cache(name);
      lock.lock();
      if (!cache) {
        failures.insert(cache.error().message);
      } else if (!cache->is_null()) {
        by_paths[(*cache)["paths"].dump() + (*cache)["pid"].dump()] = *cache;
      }
    }
  });

  Json caches = Json::array();
  for (auto& [paths, cache] : by_paths) caches.push_back(std::move(cache));
  if (invocation.arguments.front() == "json") {
    TRY(print_output(caches.dump(2, ' ', true) + "\n"));
  } else if (!caches.empty() || failures.empty()) {
    TRY(print_output(caches.empty() ? "No cache has a running server.\n" : table_of(caches)));
  }
  std::string lacking;
  for (const std::string& failure : failures)
    lacking += (lacking.empty() ? "" : ", and ") + failure;
  return lacking.empty() ? Status() : Error{EIO, "the list lacks " + lacking};
}

}  // namespace bcache
