// Keeping a backing that never answers from holding anyone for ever, and knowing how it is.
//
// A call into a plugin cannot be cancelled. So each is made on another thread, with a buffer of its
// own, and its caller gives up when the backing has answered nothing of that kind for
// `backing-timeout`, or when the call itself has taken five times that. A flush always gets the
// five times. The call is then *abandoned*, and goes on by itself.
//
// An abandoned change may land at any moment. Until it has ended, no change or flush is sent, nor a
// read that overlaps it, so nothing that the engine does afterwards can be undone by it.
#pragma once

#include <list>

#include "engine/base/runtime.h"
#include "engine/base/settings.h"
#include "engine/base/sync.h"
#include "engine/io/backing.h"

namespace bcache {

// A silence is an outage after this long, and the cache then does without the backing if it can.
inline constexpr Duration kOutageAfter = std::chrono::seconds(5);
// The most that a server which has been told to stop waits for a backing.
inline constexpr Duration kPatienceWhenStopping = std::chrono::seconds(30);

// Thread-safe.
class GuardedBacking final : public Backing {
 public:
  struct Options {
    std::string title;  // For messages: "the backing".
    // Else the kernel sees to it that every call ends, and callers make their own.
    bool may_hang = true;
  };

  GuardedBacking(Runtime& runtime, const Settings& settings, const std::atomic<bool>& stopping,
                 std::shared_ptr<Backing> inner, Options options);
  // Waits for the abandoned calls.
  ~GuardedBacking() override;

  BackingInfo info() const override;
  Status read(ByteCount offset, Bytes data, Urgency urgency) override;
  Status write(ByteCount offset, ConstBytes data, Urgency urgency) override;
  Status zero(ByteRange range, ZeroFlags flags, Urgency urgency) override;
  Status trim(ByteRange range, Urgency urgency) override;
  Status flush() override;
  Result<std::vector<Allocation>> block_status(StatusQuery query, Urgency urgency) override;
  // Logs the beginning and the end of an outage, so it should be asked every second or so.
  BackingHealth health() override;
  void check_connections(const ConnectionCheck& check) override;

  // For other work that can hang with the backing. `work` must own all that it uses.
  using Work = std::function<Status()>;
  // Opens a connection, say. It counts as a request.
  Status request(Work work) { return call({Kind::kRead}, Urgency::kClient, std::move(work)); }
  // Looks at a file, say. It says nothing of the backing's health, and is not waited for long.
  Status errand(Work work) { return call({Kind::kErrand}, Urgency::kOptional, std::move(work)); }

  bool has_abandoned_calls();
  // While this is set, no caller has more patience than for an optional request.
  void set_impatient(bool is_impatient) { is_impatient_ = is_impatient; }

 private:
  enum class Kind { kRead, kChange, kFlush, kErrand };
  struct Target {
    Kind kind;
    ByteRange range;
  };
  struct Call;
  using Calls = std::list<Call>;

  Status call(Target target, Urgency urgency, Work work);
  Status admit(Lock& lock, Target target, Urgency urgency);
  Status await(Lock& lock, Calls::iterator call, Urgency urgency);
  void perform(Calls::iterator call);
  void note_outcome(const Lock& lock, Kind kind, const Status& outcome);

  Duration patience(Urgency urgency) const;
  TimePoint deadline(const Lock& lock, Kind kind, TimePoint began, Urgency urgency) const;
  TimePoint last_answer(Kind kind) const;
  TimePoint silent_since(const Lock& lock) const;
  BackingHealth assess(const Lock& lock);
  Error no_answer(const Lock& lock, TimePoint since) const;

  Runtime& runtime_;
  const Settings& settings_;
  const std::atomic<bool>& stopping_;
  const std::shared_ptr<Backing> inner_;
  const Options options_;

  std::atomic<bool> is_impatient_ = false;

  Mutex mutex_;
  Condition stragglers_ended_;  // An abandoned call has, or a check of a connection.
  Calls calls_;                 // Oldest first.
  size_t abandoned_ = 0;
  ConnectionCheck check_;
  size_t checks_ = 0;  // Under way.
  TimePoint last_read_answer_;
  TimePoint last_change_answer_;
  std::optional<Error> late_flush_failure_;  // Of an abandoned flush; the next one reports it.
  // Since the last success.
  struct Failures {
    uint64_t count = 0;
    TimePoint since;
    bool include_a_read = false;
    Error last;
  };
  Failures failures_;
  bool outage_is_logged_ = false;
};

}  // namespace bcache
