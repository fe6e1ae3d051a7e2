#include "filter/context_pool.h"

#include <fmt/core.h>

#include "engine/base/scope_exit.h"
#include "engine/io/read_only_backing.h"

namespace bcache {
namespace {

using namespace std::chrono_literals;

// For a plugin that takes one request per context. sshd drops handshakes beyond ten at a time.
constexpr uint32_t kAutomaticContexts = 8;
// For a parallel plugin: as many requests as nbdkit gives it from one connection.
constexpr uint32_t kRequestsPerContext = 16;

constexpr Duration kShortestPause = 50ms;
constexpr Duration kLongestPause = 1s;
// A server that refuses one more connection while it serves the others has a limit.
constexpr Duration kPauseAtLimit = 30s;

constexpr Duration kHungAfter = 5s;

}  // namespace

// While one exists, no request is under way and none begins. The lock is held at both its ends.
class ContextPool::Pause {
 public:
  Pause(ContextPool& pool, Lock& lock) : pool_(pool) {
    while (pool_.paused_) pool_.changed_.wait(lock);
    pool_.paused_ = true;
    while (pool_.opening_ || !pool_.cut_hung_slots_loose())
      pool_.changed_.wait(lock, pool_.plugin_.runtime().now() + 1s);
  }
  Pause(const Pause&) = delete;
  Pause& operator=(const Pause&) = delete;
  ~Pause() {
    pool_.paused_ = false;
    pool_.changed_.notify_all();
  }

 private:
  ContextPool& pool_;
};

// Returns whether the rest are idle.
bool ContextPool::cut_hung_slots_loose() {
  const TimePoint now = plugin_.runtime().now();
  std::erase_if(slots_, [&](const SlotPointer& slot) {
    return slot->is_cut_loose = opens_shared_ && !plugin_.one_call_in_all() &&
                                slot->requests != 0 && slot->changes == 0 && !slot->unflushed &&
                                now - slot->last_begun >= kHungAfter;
  });
  return std::ranges::all_of(slots_, [](const SlotPointer& slot) { return slot->requests == 0; });
}

Status ContextPool::open_shared(bool read_only) {
  Lock lock(mutex_);
  const Pause pause(*this, lock);
  close_slots(lock);
  opens_shared_ = true;
  const bool before = std::exchange(read_only_, read_only);
  const Result<SlotPointer> slot = open_slot(lock);
  if (!slot) read_only_ = before;
  return slot.status();
}

std::optional<ByteCount> ContextPool::look_at_size() {
  Lock lock(mutex_);
  const uint32_t allowed = settings_.backing_connections.get();
  if (is_looking_ || (allowed != 0 && slots_.size() >= allowed) || plugin_.one_context_in_all() ||
      !plugin_.profile().may_be_looked_at_again(has_multi_conn())) {
    return std::nullopt;
  }
  is_looking_ = true;
  const OnLeaving done([&] { is_looking_ = false; });
  const Unlocked unlocked(lock);
  const auto context = PluginContext::open_shared(plugin_, true);
  return context ? std::optional((*context)->facts().info.size) : std::nullopt;
}

Status ContextPool::grow(ByteCount size) {
  Lock lock(mutex_);
  const Pause pause(*this, lock);
  close_slots(lock);
  larger_size_ = size;
  const OnLeaving only_now([&] { larger_size_ = {}; });
  return open_slot(lock).status();
}

Status ContextPool::lend(std::unique_ptr<PluginContext> context) {
  Lock lock(mutex_);
  const Pause pause(*this, lock);
  if (!context->facts().multi_conn || context->facts().info.size != size_.load()) {
    for (const SlotPointer& slot : slots_) settle(lock, *slot);
  }
  larger_size_ = context->facts().info.size;
  TRY(check_disk(lock, *context));
  return add_slot(context).status();
}

void ContextPool::check_connections(const Backing::ConnectionCheck& check) {
  const Lock lock(mutex_);
  check_ = check;
}

void ContextPool::withdraw(const PluginContext* context) {
  Lock lock(mutex_);
  const auto found =
      std::ranges::find(slots_, context, [](const auto& each) { return each->context.get(); });
  INVARIANT(found != slots_.end());
  const SlotPointer slot = *found;
  // One that has nothing to finish does not wait for the others, which may hang.
  std::optional<Pause> pause;
  if (slot->requests != 0 || slot->unflushed) pause.emplace(*this, lock);
  close_slot(lock, slot);
  changed_.notify_all();
}

void ContextPool::close() {
  Lock lock(mutex_);
  const Pause pause(*this, lock);
  if (!std::exchange(opens_shared_, false)) {
    for (const SlotPointer& slot : slots_) {
      settle(lock, *slot);
      slot->context->abandon();
    }
  }
  close_slots(lock);
}

BackingInfo ContextPool::info() const {
  BackingInfo info = first_facts_->info;
  info.size = size_;
  info.can_trim = can_trim_;
  const bool serial = plugin_.one_call_in_all() || plugin_.one_call_per_context();
  info.parallelism = context_limit() * (serial ? 1 : kRequestsPerContext);
  return info;
}

Status ContextPool::run(Urgency urgency, Effect effect, const Request& request) {
  Lock lock(mutex_);
  for (bool repeated = false;; repeated = true) {
    const Result<SlotPointer> acquired = acquire(lock, urgency);
    TRY(acquired);
    Slot& slot = **acquired;
    Status status = use(lock, slot, effect, request);
    if (status && effect == Effect::kChanges) slot.unflushed = true;
    if (status || repeated || !prepare_retry(slot, status.error())) return status;
    // A flush that failed may have dropped a write that ended meanwhile.
    if (effect == Effect::kFlushes && slot.unflushed) return status;
  }
}

Status ContextPool::flush() {
  Lock lock(mutex_);
  std::vector<SlotPointer> written;
  std::ranges::copy_if(slots_, std::back_inserter(written), &Slot::unflushed);
  Status status;
  if (written.empty() && (opens_shared_ || !slots_.empty())) {
    // For the sake of whatever an earlier server wrote.
    const Unlocked unlocked(lock);
    status = run(Urgency::kClient, Effect::kFlushes, &PluginContext::flush);
  }
  for (const SlotPointer& slot : written) {
    slot->awaited = plugin_.one_call_per_context();
    while (paused_ || (slot->awaited && slot->requests != 0)) changed_.wait(lock);
    slot->awaited = false;
    changed_.notify_all();
    if (!std::exchange(slot->unflushed, false)) continue;
    if (Status flushed = use(lock, *slot, Effect::kFlushes, &PluginContext::flush); !flushed) {
      prepare_retry(*slot, flushed.error());
      status = std::move(flushed);
    }
  }
  if (const auto loss = std::exchange(unreported_loss_, std::nullopt)) return *loss;
  return status;
}

uint32_t ContextPool::context_limit() const {
  const uint32_t chosen = settings_.backing_connections.get();
  const uint32_t automatic = plugin_.one_call_per_context() ? kAutomaticContexts : 1;
  return std::min(chosen != 0 ? chosen : automatic, most_contexts_.load());
}

// Of the contexts in use, one that can take a request now, or null.
ContextPool::SlotPointer ContextPool::least_busy() const {
  SlotPointer best;
  const uint32_t limit = context_limit();
  uint32_t considered = 0;
  // A lent context keeps the size that the backing had when its client came.
  ByteCount largest;
  for (const SlotPointer& slot : slots_) {
    const ContextFacts& facts = slot->context->facts();
    if (facts.writable == writable_) largest = std::max(largest, facts.info.size);
  }
  for (const SlotPointer& slot : slots_) {
    const ContextFacts& facts = slot->context->facts();
    if (facts.info.size != largest || facts.writable != writable_ ||
        (slot->suspect && considered != 0))
      continue;
    if (++considered > limit) break;
    if (slot->awaited || (plugin_.one_call_per_context() && slot->requests != 0)) continue;
    if (!best || slot->requests < best->requests) best = slot;
  }
  return best;
}

bool ContextPool::may_open_another() const {
  if (!opens_shared_ || opening_ || slots_.size() >= context_limit()) return false;
  const TimePoint now = plugin_.runtime().now();
  if (slots_.empty()) return now >= next_opening();
  if (is_looking_) return false;
  return failed_opening_ != openings_ || now >= last_opening_ + kPauseAtLimit;
}

Result<ContextPool::SlotPointer> ContextPool::acquire(Lock& lock, Urgency urgency) {
  const uint64_t earlier_openings = openings_;
  std::optional<WaitingLine::Place> place;
  const auto leave_line = [&] {
    place.reset();
    if (!line_.empty()) changed_.notify_all();
  };
  for (;;) {
    if (must_reopen_ && !paused_) {
      const Pause pause(*this, lock);
      close_slots(lock);
    }
    if (!paused_ && slots_.empty() && (!opens_shared_ || failed_opening_ > earlier_openings)) {
      leave_line();
      if (opens_shared_) return opening_error_;
      return Error{ENOTCONN,
                   "the backing is out of reach while no client is connected to it: connect one, "
                   "or give drain --connect with its URI"};
    }
    const bool first = !paused_ && (place ? place->is_first() : line_.empty());
    const SlotPointer best = first ? least_busy() : nullptr;
    if (first && (!best || best->requests != 0) && may_open_another()) {
      leave_line();
      if (Result<SlotPointer> opened = open_slot(lock)) return opened;
    } else if (best) {
      leave_line();
      return best;
    } else if (!place) {
      place.emplace(line_, urgency);
      changed_.notify_all();  // This may have changed who is first.
    } else {
      changed_.wait(lock, first && slots_.empty() && !opening_ ? next_opening() : kNever);
    }
  }
}

Status ContextPool::use(Lock& lock, Slot& slot, Effect effect, const Request& request) {
  const unsigned changes = effect == Effect::kNone ? 0 : 1;
  ++slot.requests;
  slot.changes += changes;
  slot.last_begun = plugin_.runtime().now();
  lock.unlock();
  Status status = or_out_of_memory([&] { return request(*slot.context); });
  lock.lock();
  slot.changes -= changes;
  if (--slot.requests == 0 && slot.is_cut_loose) {
    const Unlocked unlocked(lock);
    slot.context.reset();
  }
  if (paused_ || slot.awaited || !line_.empty()) changed_.notify_all();
  if (status) {
    setbacks_ = 0;
    slot.suspect = false;
  }
  return status;
}

// Sees to it that the next request gets another context than the one that failed, if that could
// help and is not too soon. Returns whether it will.
bool ContextPool::prepare_retry(Slot& slot, const Error& error) {
  if (is_an_answer(error) || !plugin_.profile().can_reconnect()) return false;
  if (slot.is_cut_loose) return true;
  if (!opens_shared_) {
    slot.suspect = true;
    return &slot != slots_.front().get();
  }
  if (!must_reopen_ && plugin_.runtime().now() >= next_opening()) {
    plugin_.runtime().log(Severity::kDebug, error.message + "; opening it again");
    must_reopen_ = true;
    ++setbacks_;
  }
  return must_reopen_;
}

TimePoint ContextPool::next_opening() const {
  constexpr unsigned kMostDoublings = 16;
  if (setbacks_ == 0) return last_opening_;
  return last_opening_ +
         std::min(kLongestPause, kShortestPause * (1 << std::min(setbacks_ - 1, kMostDoublings)));
}

Result<ContextPool::SlotPointer> ContextPool::open_slot(Lock& lock) {
  opening_ = true;
  ++openings_;
  Result<std::unique_ptr<PluginContext>> context = [&, read_only = read_only_] {
    const Unlocked unlocked(lock);
    return or_out_of_memory([&] { return PluginContext::open_shared(plugin_, read_only); });
  }();
  // One that joins open ones is taken to lead where they do.
  Status usable = context.status();
  if (usable && slots_.empty())
    usable = or_out_of_memory([&] { return check_disk(lock, **context); });
  Result<SlotPointer> slot = usable ? add_slot(*context) : usable.error();
  if (!slot && context) {
    const Unlocked unlocked(lock);
    context->reset();
  }
  opening_ = false;
  last_opening_ = plugin_.runtime().now();
  changed_.notify_all();
  if (!slot) {
    failed_opening_ = openings_;
    opening_error_ = slot.error();
    ++setbacks_;
  }
  return slot;
}

bool ContextPool::has_usable_size(const PluginContext& context) const {
  const ByteCount size = context.facts().info.size;
  return size == size_.load() || (size > size_.load() && size == larger_size_);
}

// No request may be under way. Another size is for `add_slot` to refuse.
Status ContextPool::check_disk(Lock& lock, PluginContext& context) {
  if (!check_ || !plugin_.profile().can_reconnect() || !has_usable_size(context)) return {};
  const Backing::ConnectionCheck check = check_;
  const Unlocked unlocked(lock);
  return check(std::make_shared<ReadOnlyBacking>(
      context.facts().info,
      [&](ByteCount offset, Bytes data) { return context.read(offset, data, Urgency::kClient); }));
}

// Takes `context` unless it is another disk than the first was.
Result<ContextPool::SlotPointer> ContextPool::add_slot(std::unique_ptr<PluginContext>& context) {
  const ContextFacts& facts = context->facts();
  if (!first_facts_) {
    first_facts_ = facts;
    size_ = facts.info.size;
  }
  if (!has_usable_size(*context)) {
    return Error{kUnreachable,
                 fmt::format("the backing has changed from {} to {} bytes while in use; connect "
                             "anew, or restart the server, to take it as it is now",
                             size_.load().value, facts.info.size.value)};
  }
  if (opens_shared_ && writable_ && !facts.writable) {
    return Error{EROFS, "the backing has become read-only while in use"};
  }
  size_ = facts.info.size;
  slots_.insert(slots_.begin(), std::make_shared<Slot>(Slot{.context = std::move(context)}));
  publish_facts();
  return slots_.front();
}

// Makes the changes of a context durable, or notes their loss. Needs a Pause.
void ContextPool::settle(Lock& lock, Slot& slot) {
  if (!slot.unflushed) return;
  if (const Status flushed = use(lock, slot, Effect::kFlushes, &PluginContext::flush); !flushed) {
    unreported_loss_ =
        Error{EIO, flushed.error().during("writes were lost with a connection").message};
  }
  slot.unflushed = false;
}

// Needs a Pause, unless the slot is idle and flushed.
void ContextPool::close_slot(Lock& lock, const SlotPointer& slot) {
  settle(lock, *slot);
  std::erase(slots_, slot);
  publish_facts();
  const Unlocked unlocked(lock);
  slot->context.reset();
}

void ContextPool::close_slots(Lock& lock) {
  while (!slots_.empty()) close_slot(lock, SlotPointer(slots_.back()));
  must_reopen_ = false;
}

void ContextPool::publish_facts() {
  if (slots_.empty()) return;
  const auto writer = std::ranges::find_if(
      slots_, [](const SlotPointer& slot) { return slot->context->facts().writable; });
  const ContextFacts& facts = (writer != slots_.end() ? *writer : slots_.front())->context->facts();
  writable_ = facts.writable;
  can_fast_zero_ = facts.can_fast_zero;
  can_trim_ = facts.info.can_trim;
  const uint32_t available = opens_shared_ ? UINT32_MAX : static_cast<uint32_t>(slots_.size());
  most_contexts_ = facts.coherent() && !plugin_.one_call_in_all() ? available : 1;
}

}  // namespace bcache
