// The contexts through which one volume reaches the plugin.
//
// A pool either opens shared contexts of its own, as requests need them, or is lent those of
// clients' connections. It uses several only where they are coherent.
//
// nbdkit cannot say whether an error means a lost connection. So after one that might, a pool of
// shared contexts flushes and closes them all, opens one anew and repeats the request. Closing
// comes first because a plugin or a server may take only one connection. Reopenings are spaced out
// by a growing pause; during it an open context stays in use, and without one requests wait for
// the next try. Writes that a context could not flush before it went fail the next flush.
// A context that hangs in a read is left behind, and closed if that ever ends.
#pragma once

#include <atomic>
#include <functional>

#include "engine/base/settings.h"
#include "filter/plugin_context.h"

namespace bcache {

// Thread-safe.
class ContextPool {
 public:
  enum class Effect { kNone, kChanges, kFlushes };
  using Request = std::function<Status(PluginContext&)>;

  ContextPool(Plugin& plugin, const Settings& settings) : plugin_(plugin), settings_(settings) {}

  // Replaces whatever is open by a shared context, and opens more like it from then on.
  Status open_shared(bool read_only);
  // The size that a new shared context sees, if one can be opened beside those in use.
  std::optional<ByteCount> look_at_size();
  // Replaces what is open by a shared context that sees `size`, which is larger.
  Status grow(ByteCount size);
  // Takes a connection's context, until `withdraw` closes it.
  Status lend(std::unique_ptr<PluginContext> context);
  void withdraw(const PluginContext* context);
  // See Backing.
  void check_connections(const Backing::ConnectionCheck& check);
  // Closes every context; requests then fail.
  void close();

  // These need a context to have been opened or lent, and never block.
  BackingInfo info() const;
  const std::string& description() const { return first_facts_->description; }
  bool writable() const { return writable_; }
  bool has_multi_conn() const { return first_facts_->multi_conn; }
  bool has_fast_zero() const { return can_fast_zero_; }

  // The request may be made twice.
  Status run(Urgency urgency, Effect effect, const Request& request);
  // Flushes each context that has made a change, or else any one. One call at a time.
  Status flush();

 private:
  struct Slot {
    std::unique_ptr<PluginContext> context;  // Null once closed.
    unsigned requests = 0;                   // Under way.
    unsigned changes = 0;                    // Those of the requests that are no reads.
    TimePoint last_begun;
    bool unflushed = false;
    bool is_cut_loose = false;  // Its last request closes it.
    bool awaited = false;       // By a flush, which goes ahead of the line.
    bool suspect = false;       // Lent, and its last request failed.
  };
  using SlotPointer = std::shared_ptr<Slot>;
  class Pause;

  uint32_t context_limit() const;
  SlotPointer least_busy() const;
  bool may_open_another() const;
  Result<SlotPointer> acquire(Lock& lock, Urgency urgency);
  Status use(Lock& lock, Slot& slot, Effect effect, const Request& request);
  bool cut_hung_slots_loose();
  bool prepare_retry(Slot& slot, const Error& error);

  TimePoint next_opening() const;
  Result<SlotPointer> open_slot(Lock& lock);
  bool has_usable_size(const PluginContext& context) const;
  Status check_disk(Lock& lock, PluginContext& context);
  Result<SlotPointer> add_slot(std::unique_ptr<PluginContext>& context);
  void settle(Lock& lock, Slot& slot);
  void close_slot(Lock& lock, const SlotPointer& slot);
  void close_slots(Lock& lock);
  void publish_facts();

  Plugin& plugin_;
  const Settings& settings_;

  std::optional<ContextFacts> first_facts_;  // Set once.
  std::atomic<ByteCount> size_{};
  std::atomic<bool> writable_ = false;
  std::atomic<bool> can_fast_zero_ = false;
  std::atomic<bool> can_trim_ = false;
  std::atomic<uint32_t> most_contexts_ = 1;  // That could be used together.

  Mutex mutex_;
  Condition changed_;
  WaitingLine line_;
  std::vector<SlotPointer> slots_;  // The newest first.
  std::optional<Error> unreported_loss_;
  Backing::ConnectionCheck check_;
  bool paused_ = false;

  bool opens_shared_ = false;
  bool read_only_ = true;
  bool opening_ = false;
  bool must_reopen_ = false;
  bool is_looking_ = false;  // At the size.
  ByteCount larger_size_;    // That the next context may have.
  uint64_t openings_ = 0;    // Begun.
  uint64_t failed_opening_ = 0;
  Error opening_error_;
  TimePoint last_opening_;
  unsigned setbacks_ = 0;  // Reopenings and failed openings since a request last succeeded.
};

}  // namespace bcache
