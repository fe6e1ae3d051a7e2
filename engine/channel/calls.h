// The calls under way on a backing, and the judge of their silence.
//
// A call cannot be cancelled. So unless the kernel sees to it that it ends, it is made on another
// thread, and its caller may give up. The call is then *abandoned*, and goes on by itself.
//
// Time counts from the backing's last answer of the same kind, since it may hang on reads or on
// changes alone, and begins only when the data in flight has had time to cross the link.
#pragma once

#include <list>
#include <set>

#include "engine/base/counters.h"
#include "engine/base/job.h"
#include "engine/base/settings.h"
#include "engine/channel/connector.h"
#include "engine/channel/waiting_line.h"

namespace bcache {

// A silence is an outage after this long, and the cache then does without the backing if it can.
inline constexpr Duration kOutageAfter = std::chrono::seconds(5);
// Whoever waits looks this often whether things have changed.
inline constexpr Duration kReviewInterval = std::chrono::seconds(1);

struct Call {
  enum class Kind {
    kRead,
    kChange,
    kFlush,
    kOpen,
    kAside,   // In the layer below, but says nothing of the backing's health.
    kOnHost,  // Likewise, and needs no turn: a look at a file, say.
    kCount,
  };

  Kind kind = Kind::kRead;
  ByteRange range;
  ByteCount bytes;               // That it moves.
  std::function<Status()> work;  // Unless it runs on its caller's thread, it owns what it uses.
  std::function<void(const Call&)> on_end = {};  // Under the lock, even if it was abandoned.

  // CallList keeps the rest.
  TimePoint began = {};
  ByteCount bytes_in_flight = {};  // When it began.
  std::optional<Status> outcome = {};
  bool is_abandoned = false;

  bool changes() const { return kind == Kind::kChange || kind == Kind::kFlush; }
};

class CallList;

// What the channels of one server share. Its mutex is the lock of them all.
class CallGroup {
 public:
  CallGroup(Runtime& its_runtime, const Settings& its_settings)
      : runtime(its_runtime), settings(its_settings) {}

  // The rest is thread-safe.
  // From now on, backings are waited for only as long as a stop may take.
  void expect_stop() { is_stopping_ = true; }
  bool is_stopping() const { return is_stopping_; }
  // Runs a call of the caller's own into the layer below, in its turn.
  Status run_in_turn(const std::function<void()>& call);
  struct Activity {
    TimePoint oldest_call = kNever;  // When it began.
    TimePoint last_progress;  // When anything but a read last succeeded, or the next may well.
    bool is_writing = false;
    bool has_abandoned_write = false;
  };
  Activity activity();

  // Exports that share a server share its outages, and may be thousands. So this drops some lines.
  void log_outage(const Lock& lock, Severity severity, const std::string& message);

  // How long a silence is waited out.
  Duration timeout() const;
  bool takes_one_call() const { return model <= ThreadModel::kOneCall; }

  Runtime& runtime;
  const Settings& settings;
  ThreadModel model = ThreadModel::kParallel;  // Set before the first call.
  Mutex mutex;
  unsigned connections = 0;  // Open, or being opened.

 private:
  friend class CallList;

  std::atomic<bool> is_stopping_ = false;
  // These three count if it takes one call.
  WaitingLine line_;
  bool has_call_ = false;
  TimePoint last_turn_ended_;
  std::set<const CallList*> lists_;
  TimePoint last_progress_;
  unsigned abandoned_openings_ = 0;
  TimePoint log_is_level_at_;
};

// One backing's calls. All but construction and destruction needs the group's lock.
class CallList {
 public:
  struct Entry : Call {
    explicit Entry(Call call) : Call(std::move(call)) {}
    Condition ended;
  };
  using Handle = std::list<Entry>::iterator;

  explicit CallList(CallGroup& group);
  // Waits for the abandoned calls.
  ~CallList();

  // Where calls wait to begin. Its `changed` is notified whenever one ends.
  WaitingLine& line() { return group_.takes_one_call() ? group_.line_ : line_; }
  // Whether the thread model lets a call begin, as far as other backings matter.
  bool has_turn() const { return !group_.has_call_; }
  // Each opening that hangs holds a thread, and any client can begin one with a new name.
  bool may_open() const {
    return has_turn() && group_.abandoned_openings_ < Runtime::kMostBackgroundThreads;
  }

  // One of the next two must follow.
  Handle start(Lock& lock, Call call, bool on_this_thread = false);
  // Nothing if `give_up_at`, which is asked again at every review, comes first.
  std::optional<Status> await(Lock& lock, Handle call,
                              const std::function<TimePoint()>& give_up_at);
  void abandon(Handle call);

  // When to give up on a call that began, or began to wait, at `began`.
  TimePoint deadline(Call::Kind kind, TimePoint began, Duration patience) const;
  // When the backing counts as silent, if a call of that kind has heard nothing since `since`.
  TimePoint overdue_at(Call::Kind kind, TimePoint since) const;
  // How long the data in flight may take.
  Duration transfer_time() const;

  struct Silence {
    TimePoint since = kNever;  // When any call that is waiting last heard anything.
    TimePoint of_reads = kNever;
    TimePoint overdue_since = kNever;  // The same, of those that are overdue.
  };
  Silence silence() const;
  TimePoint last_answer() const { return std::max(last_read_answer_, last_change_answer_); }

  // An abandoned change may land at any moment. Until it has ended, no change or flush may begin,
  // nor a read that overlaps it, so that it cannot undo what the engine does afterwards.
  const Call* fence_before(Call::Kind kind, ByteRange range) const;
  bool has_abandoned(Call::Kind kind) const;
  size_t abandoned() const { return abandoned_; }

 private:
  friend class CallGroup;

  // What has been measured of one kind of call.
  struct Pace {
    ByteCount in_flight;
    std::optional<double> seconds_per_byte;
    Duration latency{};  // The longest of late.
  };

  void perform(Handle call);
  void measure(const Call& call, TimePoint now);
  TimePoint last_answer(Call::Kind kind) const;

  CallGroup& group_;
  WaitingLine line_;
  std::list<Entry> calls_;  // Oldest first.
  size_t abandoned_ = 0;
  EnumArray<Call::Kind, Pace> paces_;
  TimePoint last_read_answer_;
  TimePoint last_change_answer_;
  mutable TimePoint last_overdue_ = kNever;  // As `silence` last found it.
};

}  // namespace bcache
