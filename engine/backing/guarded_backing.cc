#include "engine/backing/guarded_backing.h"

#include "engine/base/bytes.h"
#include "engine/base/scope_exit.h"

namespace bcache {
namespace {

using namespace std::chrono_literals;

constexpr int kPatiencesPerCall = 5;
constexpr Duration kEndlessPatience = 24h * 365;
// Waiting callers look this often whether their patience has been changed.
constexpr Duration kReviewInterval = 1s;
// Each holds a thread and a buffer.
constexpr size_t kMostAbandoned = 256;

Urgency passed_on(Urgency urgency) {
  return urgency == Urgency::kOptional ? Urgency::kClient : urgency;
}

}  // namespace

struct GuardedBacking::Call {
  Call(Target its_target, TimePoint now, Work its_work)
      : target(its_target), began(now), work(std::move(its_work)) {}

  bool changes() const { return target.kind == Kind::kChange || target.kind == Kind::kFlush; }

  const Target target;
  const TimePoint began;
  Work work;
  std::optional<Status> outcome;
  bool abandoned = false;
  Condition ended;
};

GuardedBacking::GuardedBacking(Runtime& runtime, const Settings& settings,
                               const std::atomic<bool>& stopping, std::shared_ptr<Backing> inner,
                               Options options)
    : runtime_(runtime),
      settings_(settings),
      stopping_(stopping),
      inner_(std::move(inner)),
      options_(std::move(options)) {}

GuardedBacking::~GuardedBacking() {
  Lock lock(mutex_);
  while (abandoned_ != 0) stragglers_ended_.wait(lock);
}

BackingInfo GuardedBacking::info() const {
  BackingInfo info = inner_->info();
  info.is_local = !options_.may_hang;
  return info;
}

Status GuardedBacking::read(ByteCount offset, Bytes data, Urgency urgency) {
  const auto copy = options_.may_hang ? std::make_shared<AlignedBuffer>(size_of(data)) : nullptr;
  TRY(call({Kind::kRead, ByteRange::at(offset, size_of(data))}, urgency, [=, this] {
    return inner_->read(offset, copy ? copy->bytes() : data, passed_on(urgency));
  }));
  if (copy) copy_bytes(data, copy->bytes());
  return {};
}

Status GuardedBacking::write(ByteCount offset, ConstBytes data, Urgency urgency) {
  const auto copy = options_.may_hang ? std::make_shared<AlignedBuffer>(size_of(data)) : nullptr;
  if (copy) copy_bytes(copy->bytes(), data);
  return call({Kind::kChange, ByteRange::at(offset, size_of(data))}, urgency, [=, this] {
    return inner_->write(offset, copy ? copy->bytes() : data, passed_on(urgency));
  });
}

Status GuardedBacking::zero(ByteRange range, ZeroFlags flags, Urgency urgency) {
  return call({Kind::kChange, range}, urgency,
              [=, this] { return inner_->zero(range, flags, passed_on(urgency)); });
}

Status GuardedBacking::trim(ByteRange range, Urgency urgency) {
  return call({Kind::kChange, range}, urgency,
              [=, this] { return inner_->trim(range, passed_on(urgency)); });
}

Status GuardedBacking::flush() {
  return call({Kind::kFlush}, Urgency::kClient, [this] { return inner_->flush(); });
}

Result<std::vector<Allocation>> GuardedBacking::block_status(StatusQuery query, Urgency urgency) {
  const auto runs = std::make_shared<std::vector<Allocation>>();
  TRY(call({Kind::kRead, query.range}, urgency, [=, this] {
    Result<std::vector<Allocation>> answer = inner_->block_status(query, passed_on(urgency));
    if (answer) *runs = std::move(*answer);
    return answer.status();
  }));
  return std::move(*runs);
}

Status GuardedBacking::call(Target target, Urgency urgency, Work work) {
  Lock lock(mutex_);
  if (abandoned_ != 0) TRY(admit(lock, target, urgency));
  if (target.kind == Kind::kFlush && late_flush_failure_)
    return *std::exchange(late_flush_failure_, std::nullopt);
  const auto call = calls_.emplace(calls_.end(), target, runtime_.now(), std::move(work));
  lock.unlock();
  if (!options_.may_hang || !runtime_.launch("bcache-call", [this, call] { perform(call); }))
    perform(call);
  lock.lock();
  return await(lock, call, urgency);
}

// Holds a call back while an abandoned one could undo it, and refuses it if waiting is no use.
Status GuardedBacking::admit(Lock& lock, Target target, Urgency urgency) {
  const auto is_in_the_way = [&](const Call& other) {
    if (!other.abandoned) return false;
    if (target.kind == Kind::kErrand) return other.target.kind == Kind::kErrand;
    return other.changes() && runtime_.upholds(Rule::kFenceAbandonedChange) &&
           (target.kind != Kind::kRead || other.target.range.overlaps(target.range));
  };
  for (;;) {
    const auto other = std::ranges::find_if(calls_, is_in_the_way);
    if (other == calls_.end()) break;
    const TimePoint now = runtime_.now();
    if (now >= deadline(lock, other->target.kind, other->began, urgency))
      return no_answer(lock, other->began);
    stragglers_ended_.wait(lock, now + kReviewInterval);
  }
  if (abandoned_ >= kMostAbandoned) return no_answer(lock, calls_.front().began);
  if (target.kind != Kind::kRead) return {};

  // Reads that have been given up on show that the next would be too, and clients that all wait
  // for misses would get no hits. One is let through, ever more seldom, in case only those hang.
  const auto is_unanswered = [&](const Call& other) {
    return other.target.kind == Kind::kRead && other.began > last_read_answer_;
  };
  const auto first = std::ranges::find_if(calls_, is_unanswered);
  const TimePoint now = runtime_.now();
  if (first == calls_.end() || now - first->began < patience(urgency)) return {};
  const auto latest = std::find_if(calls_.rbegin(), calls_.rend(), is_unanswered);
  const bool is_time_to_try = now - latest->began >= (now - first->began) / 4;
  return is_time_to_try && urgency == Urgency::kBackground ? Status()
                                                           : no_answer(lock, first->began);
}

Status GuardedBacking::await(Lock& lock, Calls::iterator call, Urgency urgency) {
  while (!call->outcome) {
    const TimePoint now = runtime_.now();
    const TimePoint last = deadline(lock, call->target.kind, call->began, urgency);
    if (now >= last) {
      call->abandoned = true;
      ++abandoned_;
      assess(lock);
      return no_answer(lock, call->began);
    }
    call->ended.wait(lock, std::min(last, now + kReviewInterval));
    if (!call->outcome) assess(lock);
  }
  Status outcome = std::move(*call->outcome);
  calls_.erase(call);
  return outcome;
}

void GuardedBacking::perform(Calls::iterator call) {
  Status outcome = or_out_of_memory(call->work);
  const Lock lock(mutex_);
  note_outcome(lock, call->target.kind, outcome);
  if (!call->abandoned) {
    call->outcome = std::move(outcome);
    return call->ended.notify_all();
  }
  if (call->target.kind == Kind::kFlush && !outcome && runtime_.upholds(Rule::kReportLateFailure))
    late_flush_failure_ = outcome.error();
  calls_.erase(call);
  --abandoned_;
  stragglers_ended_.notify_all();
}

void GuardedBacking::note_outcome(const Lock& /*lock*/, Kind kind, const Status& outcome) {
  if (kind == Kind::kErrand) return;
  const TimePoint now = runtime_.now();
  (kind == Kind::kRead ? last_read_answer_ : last_change_answer_) = now;
  if (outcome || is_an_answer(outcome.error())) {
    failures_.count = 0;
    return;
  }
  if (failures_.count == 0) failures_ = {.since = now};
  ++failures_.count;
  failures_.include_a_read |= kind == Kind::kRead;
  failures_.last = outcome.error();
}

Duration GuardedBacking::patience(Urgency urgency) const {
  Duration patience = settings_.backing_timeout.get();
  if (patience == Duration::zero() || patience > kEndlessPatience) patience = kEndlessPatience;
  if (stopping_) patience = std::min(patience, kPatienceWhenStopping);
  return urgency == Urgency::kOptional || is_impatient_ ? std::min(patience, kOutageAfter)
                                                        : patience;
}

TimePoint GuardedBacking::last_answer(Kind kind) const {
  return kind == Kind::kErrand ? TimePoint()
         : kind == Kind::kRead ? last_read_answer_
                               : last_change_answer_;
}

TimePoint GuardedBacking::deadline(const Lock& lock, Kind kind, TimePoint began,
                                   Urgency urgency) const {
  const Duration allowed = patience(urgency);
  TimePoint last = began + allowed * kPatiencesPerCall;
  if (kind != Kind::kFlush || stopping_)
    last = std::min(last, std::max(began, last_answer(kind)) + allowed);
  const TimePoint silence = stopping_ ? silent_since(lock) : kNever;
  if (silence == kNever) return last;
  // One silence is not waited out twice.
  return std::min(
      last, std::max({silence, last_read_answer_, last_change_answer_}) + kPatienceWhenStopping);
}

// Reads and changes are heard apart, since a backing may hang on one kind alone.
TimePoint GuardedBacking::silent_since(const Lock& /*lock*/) const {
  TimePoint since = kNever;
  for (const Call& call : calls_) {
    const TimePoint answered = last_answer(call.target.kind);
    const bool is_overtaken = call.abandoned && !call.changes() && answered > call.began;
    if (!call.outcome && call.target.kind != Kind::kErrand && !is_overtaken)
      since = std::min(since, std::max(call.began, answered));
  }
  return since;
}

BackingHealth GuardedBacking::health() { return assess(Lock(mutex_)); }

BackingHealth GuardedBacking::assess(const Lock& lock) {
  const TimePoint now = runtime_.now();
  TimePoint since = silent_since(lock);
  if (since != kNever && now - since < patience(Urgency::kOptional)) since = kNever;
  // One failed read may be a bad sector, and failing writes alone are writeback's to report.
  const bool is_down = failures_.count != 0 && (failures_.last.code == kUnreachable ||
                                                (failures_.count > 1 && failures_.include_a_read));
  if (is_down) since = std::min(since, failures_.since);

  BackingHealth health;
  if (since != kNever) health.outage = now - since;
  health.is_given_up = health.outage >= patience(Urgency::kClient);
  health.wants_probe = failures_.count != 0 || (health.outage && abandoned_ == calls_.size());
  if (std::exchange(outage_is_logged_, !health.answers()) == !health.answers()) return health;
  if (health.answers()) {
    runtime_.log(Severity::kNotice, options_.title + " answers again");
  } else {
    runtime_.log(Severity::kError,
                 no_answer(lock, since).message + (is_down ? ": " + failures_.last.message : ""));
  }
  return health;
}

// Names the start of the outage, as status does, if that came before `since`.
Error GuardedBacking::no_answer(const Lock& lock, TimePoint since) const {
  return bcache::no_answer(options_.title, runtime_.now() - std::min(since, silent_since(lock)));
}

void GuardedBacking::check_connections(const ConnectionCheck& check) {
  Lock lock(mutex_);
  check_ = check;
  while (checks_ != 0) stragglers_ended_.wait(lock);
  lock.unlock();
  // An abandoned call may reconnect when the one who gave the check has gone.
  inner_->check_connections([this](const std::shared_ptr<Backing>& connection) -> Status {
    Lock own(mutex_);
    if (!check_) return Error{ESHUTDOWN, "the backing has been let go"};
    ++checks_;
    const OnLeaving count([&] {
      --checks_;
      stragglers_ended_.notify_all();
    });
    const ConnectionCheck current = check_;
    const Unlocked unlocked(own);
    return current(connection);
  });
}

bool GuardedBacking::has_abandoned_calls() {
  const Lock lock(mutex_);
  return abandoned_ != 0;
}

}  // namespace bcache
