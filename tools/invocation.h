// What the command line asked for, and the functions that do it.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "engine/base/advice.h"
#include "engine/base/result.h"
#include "engine/set/provision.h"

namespace bcache {

// Scripts depend on these; bcachectl.pod lists them.
enum class ExitCode {
  kSuccess = 0,
  kFailure = 1,
  kUsage = 2,
  kNoServer = 3,
  kDamage = 4,
  kInUse = 5,
  kTimedOut = 124,
  kInterrupted = 130,
};

// The errnos that stand for them, beside EBUSY and ECANCELED. The engine uses none of these.
inline constexpr int kBadUsage = EDOM;
inline constexpr int kNoServer = ESRCH;
inline constexpr int kFoundDamage = EUCLEAN;
inline constexpr int kOutOfTime = EINPROGRESS;

struct Invocation {
  std::string command;
  std::string cache;
  std::optional<std::string> mirror;  // The cache's other device.
  bool degraded = false;              // Go on without it.
  std::optional<std::string> volume;
  std::vector<std::string> arguments;
  std::optional<ByteCount> offset;
  std::optional<ByteCount> length;
  std::optional<Duration> timeout;
  std::optional<std::string> connect;  // A URI.
  std::optional<std::string> profile;  // A path.
  std::optional<std::string> run;      // A shell command.
  std::optional<uint64_t> pid;         // Of the server, in place of `cache`.
  bool force = false;
  bool repair = false;

  // `format`; the size is also that of `mirror add` and `resize`.
  NewCache new_cache;
  bool backing_device = false;
  std::optional<ByteCount> data_offset;
  std::vector<std::string> server_parameters;  // What make-bcache would have stored.

  // `top`.
  Duration interval = std::chrono::seconds(1);
  std::optional<uint64_t> frames;

  std::vector<std::string> paths() const {
    return mirror ? std::vector{cache, *mirror} : std::vector{cache};
  }
  Subject subject() const { return {paths(), volume.value_or("")}; }
};

// Each prints its own output.
Status run_format(const Invocation& invocation);
Status run_status(const Invocation& invocation);
Status run_show(const Invocation& invocation);
Status run_list(const Invocation& invocation);
Status run_identify(const Invocation& invocation);
Status run_get(const Invocation& invocation);
Status run_set(const Invocation& invocation);
Status run_profile(const Invocation& invocation);
Status run_warm(const Invocation& invocation);
Status run_drain(const Invocation& invocation);
Status run_attach(const Invocation& invocation);
Status run_detach(const Invocation& invocation);
Status run_volume(const Invocation& invocation);
Status run_mirror_add(const Invocation& invocation);
Status run_mirror_remove(const Invocation& invocation);
Status run_resize(const Invocation& invocation);
Status run_check(const Invocation& invocation);
Status run_salvage(const Invocation& invocation);
Status run_restart(const Invocation& invocation);
Status run_snapshot_create(const Invocation& invocation);
Status run_top(const Invocation& invocation);
// The commands that only a server can do, and that need no more of the tool than asking.
Status run_in_server(const Invocation& invocation);

}  // namespace bcache
