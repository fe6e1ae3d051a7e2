// The way of a request through a channel.
#include "engine/base/scope_exit.h"
#include "engine/channel/channel_view.h"

namespace bcache {
namespace {

using Kind = Call::Kind;

// Where each takes one request at a time: eight for background work, and one that it leaves to
// clients. sshd drops handshakes beyond ten at once.
constexpr uint32_t kAutomaticConnections = 9;
// A server that refuses one more connection while it serves the others has a limit.
constexpr Duration kPauseAtLimit = std::chrono::seconds(30);
// Each holds a thread and a buffer.
constexpr size_t kMostAbandoned = 128;
constexpr unsigned kTriesWhileOthersSucceed = 4;

}  // namespace

Channel::Channel(CallGroup& group, Dispatcher& dispatcher, std::string title, Connector connector,
                 Verifier verifier)
    : group_(group),
      runtime_(group.runtime),
      title_(std::move(title)),
      verifier_(std::move(verifier)),
      pool_(group, calls_, std::move(connector)),
      job_(dispatcher, "bcache-connect", 1, [this] { return step(); }),
      calls_(group) {}

std::shared_ptr<Backing> Channel::backing() {
  return std::make_shared<View>(shared_from_this(), false);
}

BackingInfo Channel::info() {
  const Lock lock(group_.mutex);
  BackingInfo info = info_;
  info.parallelism =
      connection_limit() * (group_.model == ThreadModel::kParallel ? info_.parallelism : 1);
  return info;
}

uint32_t Channel::connection_limit() const {
  if (!facts_.is_coherent() || group_.takes_one_call()) return 1;
  if (const uint32_t chosen = group_.settings.backing_connections.get()) return chosen;
  return group_.model == ThreadModel::kOneCallPerConnection ? kAutomaticConnections : 1;
}

Status Channel::submit(Request& request, const Route& route) {
  WriteGuard* const guard = request.kind() == Kind::kChange ? guard_.load() : nullptr;
  if (guard == nullptr) return deliver(request, route, nullptr);
  TRY(guard->begin_write());
  Status status = or_out_of_memory([&] { return deliver(request, route, guard); });
  guard->end_write(!status && status.error().code == kNoAnswer);
  return status;
}

Status Channel::deliver(Request& request, const Route& route, WriteGuard* guard) {
  for (unsigned tries = 1;; ++tries) {
    const std::shared_ptr<Request> copy = is_local_ ? nullptr : request.copy();
    Lock lock(group_.mutex);
    const Result<SlotPointer> slot = acquire(lock, request, route);
    TRY(slot);
    if (guard != nullptr && !guard->may_write_now()) {
      calls_.line().changed.notify_all();  // The turn is the next one's.
      lock.unlock();
      TRY(guard->allow_any_time());
      --tries;
      continue;
    }
    if (!*slot || has_landed(request)) return {};
    if (request.kind() == Kind::kChange) info_.validator = 0;  // Our own writes change it too.

    const bool was_warned = fault_ == BackingState::kBusy;
    const uint64_t losses = pool_.losses();
    const bool may_repeat = pool_.connector().can_be_lost && request.urgency != Urgency::kOptional;
    const bool may_reconnect = may_repeat && tries == 1 && !route.is_verifiers && !route.only;
    const uint64_t rejections = rejections_;
    const Status status = send(lock, *slot, request, copy, route, may_reconnect);
    if (status) {
      if (!route.is_verifiers) TRY(confirm(lock, request, rejections));
      lock.unlock();
      if (copy) request.take_answer(*copy);
      return {};
    }

    Error error = status.error();
    // So says the nbd plugin of a connection that it has lost.
    if (error.code == EINVAL && pool_.connector().can_be_lost) error.code = EIO;
    if (is_an_answer(error) || (pool_.losses() != losses && request.kind() != Kind::kRead))
      return error;
    // If it was known to be busy, this was no burst of ours.
    const bool was_in_a_burst =
        error.reason == Reason::kBackingBusy && !was_warned &&
        tries < (request.kind() == Kind::kRead ? kTriesWhileOthersSucceed : 2);
    if (may_repeat && was_in_a_burst && !route.is_probe) continue;
    if (may_reconnect && (*slot)->is_dropped &&
        (error.code != kNoAnswer || request.kind() == Kind::kRead))
      continue;
    const bool is_turned_away =
        error.reason == Reason::kBackingBusy || error.reason == Reason::kBackingRefuses;
    if (is_turned_away ||
        (route.is_verifiers && pool_.connector().can_be_lost && error.code != kNoAnswer))
      error.code = kUnreachable;
    return error;
  }
}

// A request that found its own way while another was in trouble may have reached another disk. So
// its success counts only once the backing has been verified again.
Status Channel::confirm(Lock& lock, const Request& request, uint64_t rejections_before) {
  if (!pool_.connector().routes_requests || !runtime_.upholds(Rule::kConfirmAfterTrouble))
    return {};
  Status verified = await_online(lock, request, runtime_.now(), kReviewInterval);
  if (verified && rejections_ != rejections_before) verified = attempt_error_;
  owes_flush_ |= !verified;
  return verified;
}

// Covers each connection that has made a change, or else any one.
Status Channel::flush(const Route& route) {
  Lock lock(group_.mutex);
  const uint64_t losses = pool_.losses_reported();
  std::vector<Route> routes;
  for (const SlotPointer& slot : pool_.slots()) {
    if (slot->is_unflushed()) routes.push_back({route.is_verifiers, slot});
  }
  if (routes.empty() && pool_.losses() == losses) routes.push_back(route);

  // Even with a loss to report, which would otherwise leave the writes since then in doubt.
  Status status;
  for (const Route& each : routes) {
    if (!status) break;
    const Unlocked unlocked(lock);
    Request request{Request::Op::kFlush};
    status = submit(request, each);
  }
  if (pool_.losses() != losses) return pool_.report_loss();
  if (status || !pool_.connector().can_be_lost) return status;
  return Error{kNoAnswer, status.error().message};  // It has lost nothing, and can be repeated.
}

// Waits until the request may be sent. Null if it was a flush for a connection that has closed.
Result<Channel::SlotPointer> Channel::acquire(Lock& lock, const Request& request,
                                              const Route& route) {
  const TimePoint began = runtime_.now();
  const Kind kind = request.kind();
  std::optional<WaitingLine::Place> place;
  if (route.only) ++route.only->waiters;
  const OnLeaving stop_waiting([&] { route.only ? void(--route.only->waiters) : void(); });

  for (TimePoint now = began;; now = runtime_.now()) {
    // A connection that has been dropped still takes the flush of what it has written.
    const bool is_dropped = route.only && route.only->is_dropped;
    if (is_dropped && kind != Kind::kFlush) return Error{kUnreachable, "the connection is lost"};
    if (is_dropped && !route.only->is_unflushed()) return SlotPointer();
    if (state_ != State::kOnline && !route.is_verifiers && !is_dropped) {
      place.reset();
      TRY(await_online(lock, request, began, kReviewInterval));
      continue;
    }
    if (route.is_verifiers && !is_dropped && pool_.count() == 0)
      return Error{kUnreachable, "no connection is left"};

    // One that needs a certain connection need not wait for those that take any.
    WaitingLine& line = calls_.line();
    const bool may_queue =
        calls_.fence_before(kind, request.range) == nullptr && calls_.abandoned() < kMostAbandoned;
    const bool needs_place = may_queue && (!route.only || group_.takes_one_call());
    if (!needs_place) place.reset();
    const bool is_next = may_queue && now >= throttle_.next_start() &&
                         (!needs_place || (place ? place->is_first() : line.empty()));
    SlotPointer slot;
    if (is_next && route.only && pool_.is_free(*route.only)) slot = route.only;
    if (is_next && !route.only) slot = pool_.least_busy(connection_limit(), !route.is_verifiers);

    const TimePoint deadline = route.is_probe && slot
                                   ? kNever
                                   : std::min(route.until, end_of_wait(request, began, !!slot));
    if (now >= deadline) return no_answer_since(began);
    // A verdict on one connection says nothing of another that may lead elsewhere.
    const bool may_add =
        !route.only && !(route.is_verifiers && pool_.connector().routes_connections);
    if (is_next && may_add && (!slot || slot->requests != 0) && !is_adding_ &&
        pool_.count() < connection_limit() && now >= next_addition_ && !throttle_.is_on() &&
        request.urgency != Urgency::kOptional) {
      place.reset();
      add_connection(lock, route);
    } else if (slot) {
      return slot;
    } else if (needs_place && !place) {
      place.emplace(line, request.urgency);
    } else {
      const TimePoint review = now < throttle_.next_start() ? throttle_.next_start() : kNever;
      line.changed.wait(lock, std::min({deadline, review, now + kReviewInterval}));
    }
  }
}

Status Channel::send(Lock& lock, const SlotPointer& slot, Request& request,
                     const std::shared_ptr<Request>& copy, const Route& route, bool may_repeat) {
  const Kind kind = request.kind();
  Backing* const disk = slot->connection.disk.get();
  Call call{kind, request.range, request.bytes(),
            [&request, disk] { return request.send_to(*disk); }};
  if (copy) call.work = [copy, disk] { return copy->send_to(*disk); };
  call.on_end = [this, slot, copy, covered = slot->written,
                 losses = pool_.losses()](const Call& ended) {
    note_end(*slot, ended, covered);
    if (ended.is_abandoned && *ended.outcome && ended.kind == Kind::kChange &&
        copy->urgency == Urgency::kBackground)
      landed_.push_back({copy, losses});
  };
  ++slot->requests;
  if (kind == Kind::kChange) ++slot->changes;
  const TimePoint began = runtime_.now();
  throttle_.note_start(began);

  bool was_overdue = false;
  const auto note_silence = [&] {
    if (route.is_verifiers || std::exchange(was_overdue, true)) return;
    if (pool_.connector().routes_requests) failing_since_ = std::min(failing_since_, began);
    doubt();
  };
  const std::optional<Status> outcome =
      calls_.await(lock, calls_.start(lock, std::move(call), !copy), [&] {
        assess(lock);
        const TimePoint overdue = calls_.overdue_at(kind, std::max(began, slot->last_answer));
        if (route.is_probe) return std::min(route.until, overdue);
        const TimePoint deadline = give_up_at(kind, began, request.urgency);
        // As after a suspend, the connection may be dead while the backing is well.
        const bool could_replace = kind == Kind::kRead && pool_.connector().can_be_lost &&
                                   !group_.takes_one_call() && !pool_.has_hidden_writes(true);
        if (route.is_verifiers) return deadline;
        if (runtime_.now() < overdue) return std::min(deadline, overdue);
        if (could_replace && state_ == State::kOnline && !slot->is_dropped) {
          failing_since_ = std::min(failing_since_, began);
          go_offline();
        }
        note_silence();
        return could_replace && may_repeat && slot->is_dropped ? overdue : deadline;
      });
  if (outcome && was_overdue) doubt();
  if (outcome) return *outcome;
  note_silence();
  job_.wake();
  return no_answer_since(began);
}

// `covered` is how many changes the connection had made when the call began.
void Channel::note_end(Slot& slot, const Call& call, uint64_t covered) {
  const Status& outcome = *call.outcome;
  --slot.requests;
  slot.last_answer = runtime_.now();
  if (call.kind == Kind::kChange) {
    --slot.changes;
    outcome ? void(++slot.written) : void(owes_flush_ = true);
  } else if (call.kind == Kind::kFlush) {
    const bool is_heard = !call.is_abandoned || runtime_.upholds(Rule::kReportLateFailure);
    if (!outcome && is_heard && (owes_flush_ || pool_.has_anything_at_stake()))
      pool_.note_loss(outcome.error());
    // After a loss, what is left of the changes still has to be made stable.
    owes_flush_ = !outcome && (owes_flush_ || pool_.has_anything_at_stake());
    slot.flushed = std::max(slot.flushed, covered);
  }
  if (call.is_abandoned && call.changes()) doubt();
  if (slot.is_dropped) return job_.wake();
  if (!outcome && !is_an_answer(outcome.error())) return note_failure(slot, call);
  throttle_.note_success();
  fault_ = BackingState::kOk;
  if (state_ != State::kOnline) return;
  setbacks_ = 0;
  failing_since_ = kNever;
  is_outage_ = false;
}

bool Channel::has_landed(const Request& request) {
  if (landed_.empty() || request.kind() != Kind::kChange) return false;
  const bool has_landed = std::ranges::any_of(landed_, [&](const Landed& late) {
    return request.urgency == Urgency::kBackground && request.repeats(*late.request) &&
           (late.losses == pool_.losses() || !runtime_.upholds(Rule::kResendAfterLoss));
  });
  std::erase_if(landed_,
                [&](const Landed& late) { return late.request->range.overlaps(request.range); });
  return has_landed;
}

// Failing that, the request waits for one of those that are open.
void Channel::add_connection(Lock& lock, const Route& route) {
  is_adding_ = true;
  const OnLeaving done([&] { is_adding_ = false; });
  const Result<SlotPointer> slot = open(lock, kNever);
  Status usable = slot.status();
  if (usable && pool_.connector().routes_connections &&
      runtime_.upholds(Rule::kVerifyAddedConnection)) {
    const Unlocked unlocked(lock);
    usable = or_out_of_memory(
        [&] { return verifier_(std::make_shared<View>(shared_from_this(), true, *slot), true); });
  }
  if (!usable && (!slot || !(*slot)->is_dropped)) next_addition_ = runtime_.now() + kPauseAtLimit;
  if (!slot || route.is_verifiers) return;
  (*slot)->is_verified = usable && !(*slot)->is_dropped;
  (*slot)->is_dropped |= !usable;
  calls_.line().changed.notify_all();
  pool_.close_dropped(lock);
}

Duration Channel::patience(Urgency urgency) const {
  const bool is_brief = urgency == Urgency::kOptional || is_impatient_ || is_stopping_;
  if (is_brief) return std::min(group_.timeout(), kOutageAfter);
  // Our own pauses are no silence of the backing's.
  return throttle_.is_on() ? std::max(group_.timeout(), kOutageAfter) : group_.timeout();
}

// One silence is not waited out twice.
TimePoint Channel::give_up_at(Kind kind, TimePoint began, Urgency urgency) const {
  if (kind == Kind::kRead) began = std::min(began, calls_.silence().of_reads);
  const Duration transfer = urgency == Urgency::kOptional ? Duration() : calls_.transfer_time();
  return calls_.deadline(kind, began, patience(urgency)) + transfer;
}

// When a request that has not been sent fails. In a silence that has outlasted its patience that is
// at once, or clients whose threads all wait for misses would get no hits.
TimePoint Channel::end_of_wait(const Request& request, TimePoint began, bool could_go) const {
  const Kind kind = request.kind();
  if (could_go && calls_.abandoned() == 0) return kNever;
  if (const Call* fence = calls_.fence_before(kind, request.range))
    return give_up_at(fence->kind, fence->began, request.urgency);
  if (!could_go || request.urgency == Urgency::kOptional)
    began = std::min(began, std::max(calls_.silence().since, calls_.last_answer()));
  const TimePoint end = give_up_at(kind, began, request.urgency);
  if (could_go || state_ != State::kOnline || request.urgency == Urgency::kOptional) return end;
  // One that waits for a connection behind others that are being answered has met no silence.
  const bool is_silent = calls_.silence().overdue_since != kNever;
  return std::max(end,
                  give_up_at(Kind::kRead, is_silent ? began : std::max(began, calls_.last_answer()),
                             request.urgency));
}

// Names the start of the outage, as status does, if that came before `began`.
Error Channel::no_answer_since(TimePoint began) const {
  return no_answer(title_,
                   runtime_.now() - std::min({began, calls_.silence().since, failing_since_}));
}

Status Channel::run_on_host(std::function<Status()> work, Urgency urgency) {
  Lock lock(group_.mutex);
  const TimePoint began = runtime_.now();
  const auto deadline = [&] { return began + patience(urgency); };
  // One that hangs shows that the next would too.
  while (calls_.has_abandoned(Kind::kOnHost)) {
    if (urgency == Urgency::kOptional || runtime_.now() >= deadline())
      return no_answer_since(began);
    calls_.line().changed.wait(lock, runtime_.now() + kReviewInterval);
  }
  const auto call = calls_.start(lock, {.kind = Kind::kOnHost, .work = std::move(work)}, is_local_);
  const std::optional<Status> outcome = calls_.await(lock, call, deadline);
  return outcome ? *outcome : no_answer_since(began);
}

Connection Channel::facts() {
  const Lock lock(group_.mutex);
  return facts_;
}

bool Channel::is_read_only() {
  const Lock lock(group_.mutex);
  return read_only_;
}

bool Channel::is_idle() {
  const Lock lock(group_.mutex);
  return calls_.abandoned() == 0 && pool_.slots().empty();
}

}  // namespace bcache
