#include "engine/channel/calls.h"

namespace bcache {
namespace {

using namespace std::chrono_literals;
using Kind = Call::Kind;

constexpr Duration kEndlessTimeout = 24h * 365;
constexpr Duration kTimeoutWhenStopping = 30s;
// For a flush, and for any call while others are being answered.
constexpr int kTimeoutsPerCall = 5;

// A link is taken to be this slow until it has been measured, and never for an eighth of that.
constexpr double kUnmeasuredSecondsPerByte = 1.0 / (128 * 1024);
constexpr double kMostSecondsPerByte = kUnmeasuredSecondsPerByte * 8;
constexpr ByteCount kShowsBandwidth = 256_KiB;
constexpr int kMargin = 2;

}  // namespace

Duration CallGroup::timeout() const {
  Duration timeout = settings.backing_timeout.get();
  if (timeout == Duration::zero() || timeout > kEndlessTimeout) timeout = kEndlessTimeout;
  return is_stopping_ ? std::min(timeout, kTimeoutWhenStopping) : timeout;
}

void CallGroup::log_outage(const Lock& /*lock*/, Severity severity, const std::string& message) {
  constexpr Duration kPerLine = 5s;
  constexpr int kBurst = 30;
  const TimePoint now = runtime.now();
  const bool is_allowed = log_is_level_at_ < now + kPerLine * kBurst;
  if (is_allowed) log_is_level_at_ = std::max(log_is_level_at_, now) + kPerLine;
  runtime.log(is_allowed ? severity : Severity::kDebug, message);
}

Status CallGroup::run_in_turn(const std::function<void()>& call) {
  CallList calls(*this);
  Lock lock(mutex);
  const TimePoint deadline = runtime.now() + timeout();
  for (const WaitingLine::Place place(calls.line(), Urgency::kClient);
       has_call_ || !place.is_first(); line_.changed.wait(lock, deadline)) {
    if (runtime.now() < deadline) continue;
    return Error{ETIMEDOUT,
                 "the plugin takes one call at a time, and has not ended an earlier one within "
                 "bcache-backing-timeout"};
  }
  const auto started =
      calls.start(lock, {.kind = Kind::kAside, .work = [&] { return call(), Status(); }}, true);
  return *calls.await(lock, started, {});
}

CallGroup::Activity CallGroup::activity() {
  const Lock lock(mutex);
  Activity activity{.last_progress = last_progress_};
  for (const CallList* list : lists_) {
    for (const Call& call : list->calls_) {
      activity.oldest_call = std::min(activity.oldest_call, call.began);
      if (call.kind != Kind::kChange) continue;
      activity.is_writing = true;
      activity.has_abandoned_write |= call.is_abandoned;
      activity.last_progress = std::max(activity.last_progress, call.began + list->transfer_time());
    }
  }
  return activity;
}

CallList::CallList(CallGroup& group) : group_(group) {
  const Lock lock(group_.mutex);
  group_.lists_.insert(this);
}

CallList::~CallList() {
  Lock lock(group_.mutex);
  while (abandoned_ != 0) line().changed.wait(lock);
  group_.lists_.erase(this);
}

CallList::Handle CallList::start(Lock& lock, Call call, bool on_this_thread) {
  call.began = group_.runtime.now();
  const auto started = calls_.emplace(calls_.end(), std::move(call));
  started->bytes_in_flight = paces_[started->kind].in_flight += started->bytes;
  if (started->kind != Kind::kOnHost) group_.has_call_ = group_.takes_one_call();
  const Unlocked unlocked(lock);
  const auto run = [this, started] { perform(started); };
  if (on_this_thread || !group_.runtime.launch("bcache-call", run)) run();
  return started;
}

void CallList::perform(Handle call) {
  Status outcome = or_out_of_memory(call->work);
  const Lock lock(group_.mutex);
  const TimePoint now = group_.runtime.now();
  if (outcome) measure(*call, now);
  paces_[call->kind].in_flight -= call->bytes;
  // Some plugins open without connecting, so only a failure to open is an answer.
  if (call->kind == Kind::kRead || (call->kind == Kind::kOpen && !outcome)) last_read_answer_ = now;
  if (call->changes()) last_change_answer_ = now;
  if (outcome && (call->changes() || call->kind == Kind::kAside)) group_.last_progress_ = now;
  if (call->kind != Kind::kOnHost) {
    group_.has_call_ = false;
    group_.last_turn_ended_ = now;
  }

  call->outcome = std::move(outcome);
  if (call->on_end) call->on_end(*call);
  line().changed.notify_all();
  if (!call->is_abandoned) return call->ended.notify_all();
  if (call->kind == Kind::kOpen) --group_.abandoned_openings_;
  calls_.erase(call);
  --abandoned_;
}

// A call that was abandoned counts too, so that the next is given the time that it needs.
void CallList::measure(const Call& call, TimePoint now) {
  Pace& pace = paces_[call.kind];
  const Duration took = now - call.began;
  if (call.bytes < kShowsBandwidth) {
    pace.latency = std::max(std::min(took, group_.timeout()), pace.latency / 2);
    return;
  }
  const double sample = to_seconds(took) / static_cast<double>(call.bytes_in_flight.value);
  // It is believed at once that the link has slowed, and by degrees that it has recovered.
  const double smoothed = (pace.seconds_per_byte.value_or(sample) * 3 + sample) / 4;
  pace.seconds_per_byte = std::min(std::max(sample, smoothed), kMostSecondsPerByte);
}

std::optional<Status> CallList::await(Lock& lock, Handle call,
                                      const std::function<TimePoint()>& give_up_at) {
  while (!call->outcome) {
    const TimePoint deadline = give_up_at();
    const TimePoint now = group_.runtime.now();
    if (now >= deadline) {
      abandon(call);
      return std::nullopt;
    }
    call->ended.wait(lock, std::min(deadline, now + kReviewInterval));
  }
  Status outcome = std::move(*call->outcome);
  calls_.erase(call);
  return outcome;
}

void CallList::abandon(Handle call) {
  if (call->outcome) return void(calls_.erase(call));
  call->is_abandoned = true;
  if (call->kind == Kind::kOpen) ++group_.abandoned_openings_;
  ++abandoned_;
}

Duration CallList::transfer_time() const {
  double seconds = 0;
  const auto add = [&](const CallList* list) {
    for (const Pace& pace : list->paces_.items) {
      const double each =
          pace.seconds_per_byte ? *pace.seconds_per_byte * kMargin : kUnmeasuredSecondsPerByte;
      seconds += each * static_cast<double>(pace.in_flight.value);
    }
  };
  group_.takes_one_call() ? void(std::ranges::for_each(group_.lists_, add)) : add(this);
  return from_seconds(seconds);
}

TimePoint CallList::last_answer(Kind kind) const {
  if (kind == Kind::kRead || kind == Kind::kOpen) return last_read_answer_;
  return kind == Kind::kChange || kind == Kind::kFlush ? last_change_answer_ : TimePoint();
}

TimePoint CallList::deadline(Kind kind, TimePoint began, Duration patience) const {
  const TimePoint last = began + patience * kTimeoutsPerCall;
  if (kind == Kind::kFlush && !group_.is_stopping_) return last;
  // Where all backings share one turn, each waits behind the others' calls.
  if (group_.takes_one_call()) began = std::max(began, group_.last_turn_ended_);
  return std::min(last, std::max(began, last_answer(kind)) + patience);
}

TimePoint CallList::overdue_at(Kind kind, TimePoint since) const {
  return since + std::min(group_.timeout(), kOutageAfter) + paces_[kind].latency * kMargin +
         transfer_time();
}

CallList::Silence CallList::silence() const {
  Silence silence;
  for (const Call& call : calls_) {
    const TimePoint answered = last_answer(call.kind);
    const bool is_overtaken = call.is_abandoned && !call.changes() && answered > call.began;
    if (call.outcome || call.kind >= Kind::kAside || is_overtaken) continue;
    const TimePoint since = std::max(call.began, answered);
    silence.since = std::min(silence.since, since);
    if (!call.changes()) silence.of_reads = std::min(silence.of_reads, since);
    // More data in flight puts the limit off, but only an answer ends a silence.
    const bool is_overdue =
        since == last_overdue_ || group_.runtime.now() >= overdue_at(call.kind, since);
    if (is_overdue) silence.overdue_since = std::min(silence.overdue_since, since);
  }
  last_overdue_ = silence.overdue_since;
  return silence;
}

const Call* CallList::fence_before(Kind kind, ByteRange range) const {
  if (abandoned_ == 0 || !group_.runtime.upholds(Rule::kFenceAbandonedChange)) return nullptr;
  const auto fence = std::ranges::find_if(calls_, [&](const Call& other) {
    return other.is_abandoned && other.changes() &&
           (kind != Kind::kRead || other.range.overlaps(range));
  });
  return fence == calls_.end() ? nullptr : &*fence;
}

bool CallList::has_abandoned(Kind kind) const {
  return std::ranges::any_of(calls_,
                             [&](const Call& it) { return it.kind == kind && it.is_abandoned; });
}

}  // namespace bcache
