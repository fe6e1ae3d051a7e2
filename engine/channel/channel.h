// A volume's one way to its backing. It knows whether that is up, and lets requests through only on
// connections that have been verified to lead to the right disk.
//
//   state       requests                    moves to
//   ----------  --------------------------  ------------------------------------------------
//   offline     wait for the next attempt   connecting, after a pause that grows
//   connecting  wait                        verifying; offline; refused
//   verifying   wait, but the verifier's    online; offline, if it cannot be read; refused
//   online      pass                        offline, when one fails or a read meets silence
//   refused     as when offline             connecting, likewise
//
// A first attach, a reconnect and a return from offline all take this path. Nobody can say whether
// an error means a lost connection, so after one that might, the channel connects anew and repeats
// the request once. The request that finds an attempt due makes it; a job does if none comes.
//
//   calls.h            time limits and silence      throttle.h         a backing that is busy
//   connection_pool.h  connections and lost writes  channel_states.cc  attempts, health, the log
#pragma once

#include "engine/channel/connection_pool.h"
#include "engine/channel/request.h"
#include "engine/channel/throttle.h"
#include "engine/channel/write_guard.h"

namespace bcache {

// Thread-safe.
class Channel : public std::enable_shared_from_this<Channel> {
 public:
  // Says whether `connection` leads to the right disk: kUnreachable or kNoAnswer if that cannot be
  // told now, and any other error to refuse it. Once it has passed, `connection` is as `backing`.
  // With `is_joining`, verified connections are in use beside it.
  using Verifier =
      std::function<Status(const std::shared_ptr<Backing>& connection, bool is_joining)>;

  // `title` is for messages: "the backing".
  Channel(CallGroup& group, Dispatcher& dispatcher, std::string title, Connector connector,
          Verifier verifier);
  ~Channel() { job_.stop(); }

  // Until the first connection has been verified, its requests fail at once.
  std::shared_ptr<Backing> backing();

  // From now until `stop`, attempts are made in the background whenever it is offline.
  void start();
  // Starts, and makes an attempt unless it is online or a silence shows that to be no use.
  Status connect();
  // For a verifier that has passed a first connection, and has more to do.
  void accept();
  // These two take effect at the next `connect`. Any other change of size is an outage.
  void set_read_only(bool read_only);
  void expect_size(ByteCount size);
  // While this is set, nobody has more patience than for an optional request.
  void set_impatient(bool is_impatient) { is_impatient_ = is_impatient; }
  // May be null. No change may be under way.
  void set_guard(WriteGuard* guard) { guard_ = guard; }
  // Waits for the attempt under way in the background.
  void stop();
  // Closes its connections and forgets the disk. No request may be under way.
  void close();

  // What one more connection sees; EBUSY if none can be had beside those in use. If its size is an
  // error page's, the channel goes offline.
  Result<BackingInfo> look_again();
  // For other work that can hang with the backing, such as a look at its file. `work` must own all
  // that it uses.
  Status run_on_host(std::function<Status()> work, Urgency urgency);

  // Of the last connection, without its `disk`.
  Connection facts();
  bool is_read_only();
  // False once connections that were opened for writing have turned out to take none.
  bool may_be_writable() const { return may_be_writable_; }
  // The kernel sees to it that every call ends.
  bool is_local() const { return is_local_; }
  bool is_idle();
  // Whether the last attempt has found another version of an HTTP image.
  bool has_met_new_version();
  // Logs the beginning and the end of an outage.
  BackingHealth health();

 private:
  enum class State { kOffline, kConnecting, kVerifying, kOnline, kRefused };
  enum class Event { kAttempt, kOpened, kPassed, kFailed, kRejected };
  using Slot = ConnectionPool::Slot;
  using SlotPointer = ConnectionPool::SlotPointer;
  // Which connections a request may take.
  struct Route {
    bool is_verifiers = false;
    SlotPointer only = {};
    bool is_probe = false;  // It is given up as soon as it is overdue.
    TimePoint until = kNever;
  };
  class View;

  // channel.cc
  BackingInfo info();
  Status submit(Request& request, const Route& route);
  Status deliver(Request& request, const Route& route, WriteGuard* guard);
  Status confirm(Lock& lock, const Request& request, uint64_t rejections_before);
  Status flush(const Route& route);
  Result<SlotPointer> acquire(Lock& lock, const Request& request, const Route& route);
  Status send(Lock& lock, const SlotPointer& slot, Request& request,
              const std::shared_ptr<Request>& copy, const Route& route, bool may_repeat);
  void note_end(Slot& slot, const Call& call, uint64_t covered);
  bool has_landed(const Request& request);
  void add_connection(Lock& lock, const Route& route);
  uint32_t connection_limit() const;
  Duration patience(Urgency urgency) const;
  TimePoint give_up_at(Call::Kind kind, TimePoint began, Urgency urgency) const;
  TimePoint end_of_wait(const Request& request, TimePoint began, bool could_go) const;
  Error no_answer_since(TimePoint began) const;

  // channel_states.cc
  void move(Event event);
  void go_offline(bool keeps_connections = false);
  void doubt();
  void note_failure(const Slot& slot, const Call& call);
  void note_fault(const Error& error, TimePoint sent);
  bool is_attempting() const { return state_ == State::kConnecting || state_ == State::kVerifying; }
  Status await_online(Lock& lock, const Request& request, TimePoint began, Duration longest_pause);
  TimePoint next_attempt(Duration longest_pause) const;
  void attempt(Lock& lock, TimePoint until);
  Status connect_and_verify(Lock& lock, TimePoint until);
  Result<SlotPointer> open(Lock& lock, TimePoint until, bool is_for_use = true);
  Status adopt(const Slot& slot);
  Status probe(Lock& lock, const Route& route);
  void pass();
  Duration step();
  BackingHealth assess(const Lock& lock);

  CallGroup& group_;
  Runtime& runtime_;
  const std::string title_;
  const Verifier verifier_;
  std::atomic<WriteGuard*> guard_ = nullptr;
  std::atomic<bool> is_impatient_ = false;
  std::atomic<bool> is_stopping_ = false;
  std::atomic<bool> is_local_ = false;
  std::atomic<bool> may_be_writable_ = true;

  // The rest is under the group's lock.
  State state_ = State::kOffline;
  bool has_been_verified_ = false;
  bool is_closed_ = true;
  bool read_only_ = true;
  BackingInfo info_;
  Connection facts_;
  ByteCount expected_size_;
  std::weak_ptr<View> verifiers_view_;

  uint64_t attempts_ = 0;
  uint64_t last_failed_attempt_ = 0;
  uint64_t rejections_ = 0;
  Error attempt_error_;
  TimePoint last_attempt_;
  uint32_t setbacks_ = 0;  // Since a request last succeeded.
  bool is_adding_ = false;
  TimePoint next_addition_;

  Throttle throttle_;
  BackingState fault_ = BackingState::kOk;  // Of the last call.
  BackingState outage_state_ = BackingState::kDown;
  TimePoint failing_since_ = kNever;
  bool is_outage_ = false;    // More than one failure says so.
  bool is_in_doubt_ = false;  // There has been trouble since the last verification began.
  bool owes_flush_ = true;    // For changes that no connection answers for.
  // Background changes that succeeded after they were given up on, and need not be sent again.
  struct Landed {
    std::shared_ptr<Request> request;
    uint64_t losses;  // When it was sent.
  };
  std::vector<Landed> landed_;
  EnumArray<BackingState, TimePoint> quiet_until_;  // The log has had that news.
  bool is_outage_logged_ = false;

  ConnectionPool pool_;
  Job job_;
  CallList calls_;  // Last, since its abandoned calls use the rest.
};

}  // namespace bcache
