// A channel's states, the attempts that bring it online, and what it says of the backing.
#include <fmt/core.h>

#include "engine/base/backoff.h"
#include "engine/base/scope_exit.h"
#include "engine/channel/channel_view.h"

namespace bcache {
namespace {

using namespace std::chrono_literals;

// Between attempts in the background. A backing that is busy is not pressed.
constexpr Duration kLongestPause = 8s;
constexpr Duration kPauseWhileBusy = 15s;
// So long are old connections given to close, for a server that takes only one.
constexpr Duration kTimeToClose = 1s;
constexpr Duration kQuietAfterNotice = 10min;

}  // namespace

void Channel::move(Event event) {
  using enum State;
  using enum Event;
  struct Move {
    State from;
    Event event;
    State to;
  };
  static constexpr std::array kMoves = {
      Move{kOffline, kAttempt, kConnecting},  Move{kRefused, kAttempt, kConnecting},
      Move{kConnecting, kOpened, kVerifying}, Move{kConnecting, kFailed, kOffline},
      Move{kConnecting, kRejected, kRefused}, Move{kVerifying, kPassed, kOnline},
      Move{kVerifying, kFailed, kOffline},    Move{kVerifying, kRejected, kRefused},
      Move{kOnline, kFailed, kOffline},       Move{kRefused, kFailed, kOffline},
  };
  const auto* const found = std::ranges::find_if(
      kMoves, [&](const Move& each) { return each.from == state_ && each.event == event; });
  INVARIANT(found != kMoves.end());
  state_ = found->to;
  calls_.line().changed.notify_all();
}

void Channel::go_offline(bool keeps_connections) {
  pool_.drop_all(keeps_connections);
  if (state_ == State::kOnline) move(Event::kFailed);
  job_.wake();
}

// A silence has begun or ended, after which requests may find their way to another disk.
void Channel::doubt() {
  if (!pool_.connector().routes_requests || !runtime_.upholds(Rule::kVerifyAfterSilence)) return;
  is_in_doubt_ = true;
  if (state_ == State::kOnline) go_offline(true);
}

void Channel::note_fault(const Error& error, TimePoint sent) {
  fault_ = error.reason == Reason::kBackingBusy      ? BackingState::kBusy
           : error.reason == Reason::kBackingRefuses ? BackingState::kRefusing
                                                     : BackingState::kDown;
  if (fault_ == BackingState::kBusy) throttle_.note_busy(sent, runtime_.now());
}

// Of a call on a connection that is in use.
void Channel::note_failure(const Slot& slot, const Call& call) {
  const bool is_repeated = failing_since_ <= call.began;
  note_fault(call.outcome->error(), call.began);
  if (state_ == State::kOnline && !slot.is_verified) return;
  failing_since_ = std::min(failing_since_, runtime_.now());
  if (!pool_.connector().can_be_lost) {
    // One failed read may be a bad sector, and failing writes alone are writeback's to report.
    is_outage_ |= is_repeated && call.kind == Call::Kind::kRead;
    return job_.wake();
  }
  is_in_doubt_ = true;
  if (state_ != State::kOnline) return;
  ++setbacks_;
  go_offline(fault_ == BackingState::kBusy);
}

void Channel::start() {
  const Lock lock(group_.mutex);
  is_closed_ = false;
  job_.start();
  job_.wake();
}

Status Channel::connect() {
  Lock lock(group_.mutex);
  is_closed_ = false;
  const OnLeaving go_on([this] { job_.start(); });
  Status online = await_online(lock, {}, runtime_.now(), {});
  // Others' requests may have made it busy, and a plain plugin would not have been turned away.
  if (online.failed_with(Reason::kBackingBusy) && setbacks_ == 1)
    online = await_online(lock, {}, runtime_.now(), {});
  return online;
}

// Fails when an attempt that began after the call has, or when the request's time is up.
Status Channel::await_online(Lock& lock, const Request& request, TimePoint began,
                             Duration longest_pause) {
  const uint64_t earlier_attempts = attempts_;
  const bool is_connect = longest_pause == Duration::zero();
  // A local disk is reopened when it grows. Its read errors are no outage, and fail only the
  // request that meets them.
  bool must_try = has_been_verified_ && !pool_.connector().can_be_lost;
  while (state_ != State::kOnline) {
    if (last_failed_attempt_ > earlier_attempts && (!must_try || state_ == State::kRefused))
      return attempt_error_;
    if (request.urgency == Urgency::kOptional || is_closed_ || (!has_been_verified_ && !is_connect))
      return Error{kUnreachable, "the request needs " + title_ + ", which is not connected"};
    const TimePoint now = runtime_.now();
    const TimePoint due = is_attempting() ? kNever : next_attempt(longest_pause);
    // The pause before an attempt is our own, and does not count against the backing.
    if (attempts_ == earlier_attempts && due != kNever && calls_.silence().since == kNever)
      began = std::max(now, due);
    const TimePoint deadline = end_of_wait(request, began, false);
    if (now >= deadline) return no_answer_since(std::min(began, now));
    if (now >= due) {
      must_try = false;
      attempt(lock, deadline);
    } else {
      calls_.line().changed.wait(lock, std::min({deadline, due, now + kReviewInterval}));
    }
    assess(lock);
  }
  return {};
}

// Each attempt that meets silence leaves a thread behind, so those are made ever more seldom.
TimePoint Channel::next_attempt(Duration longest_pause) const {
  const TimePoint silent_since = calls_.silence().of_reads;
  if (silent_since > last_attempt_)
    return std::max(last_attempt_ + backoff(setbacks_, longest_pause), throttle_.next_start());
  // A file that is slow to open is not opened twice.
  if (!pool_.connector().can_be_lost && pool_.is_opening()) return kNever;
  return last_attempt_ + (last_attempt_ - silent_since) / 4;
}

// Silence is waited for at most `until`, unless it comes in the middle of the verification.
void Channel::attempt(Lock& lock, TimePoint until) {
  move(Event::kAttempt);
  const uint64_t number = ++attempts_;
  const TimePoint began = runtime_.now();
  const Status outcome = or_out_of_memory([&] { return connect_and_verify(lock, until); });
  if (number != attempts_ || !is_attempting()) return;  // The verifier has accepted it.
  if (outcome) return pass();

  const Error& error = outcome.error();
  if (const auto view = verifiers_view_.lock()) view->end_verification();
  move(is_outage(error) ? Event::kFailed : Event::kRejected);
  if (state_ == State::kRefused) ++rejections_;
  if (error.code != kNoAnswer) landed_.clear();
  go_offline(error.reason == Reason::kBackingBusy);
  last_attempt_ = runtime_.now();
  ++setbacks_;
  is_outage_ = is_outage(error);
  failing_since_ = is_outage_ ? std::min(failing_since_, began) : kNever;
  if (error.code == kNoAnswer) {
    fault_ = BackingState::kSilent;
    return;
  }
  note_fault(error, {});
  if (!is_outage_) fault_ = BackingState::kOk;
  last_failed_attempt_ = number;
  attempt_error_ = error;
}

Status Channel::connect_and_verify(Lock& lock, TimePoint until) {
  const TimePoint began = runtime_.now();
  if (pool_.count() == 0) {
    for (pool_.close_dropped(lock); !pool_.slots().empty(); pool_.close_dropped(lock)) {
      const bool must_wait = pool_.has_hidden_writes();
      const TimePoint deadline = std::min(
          until, must_wait ? calls_.overdue_at(Call::Kind::kFlush, began) : began + kTimeToClose);
      if (runtime_.now() >= deadline && must_wait) return no_answer_since(began);
      if (runtime_.now() >= deadline) break;
      calls_.line().changed.wait(lock, deadline);
    }
    TRY(open(lock, until));
  }
  move(Event::kOpened);
  is_in_doubt_ = false;
  // A plugin may open without connecting, and a backing that is still away is asked only once.
  if (failing_since_ != kNever) TRY(probe(lock, {true, {}, true, until}));
  if (has_been_verified_ && !runtime_.upholds(Rule::kVerifyReconnection)) return {};

  const auto view = std::make_shared<View>(shared_from_this(), true);
  verifiers_view_ = view;
  const auto verify = [&] {
    const Unlocked unlocked(lock);
    return verifier_(view, false);
  };
  const bool is_first = !has_been_verified_;
  TRY(verify());
  // What was read before a failure may have come from another disk than what is read after it. A
  // second failure is taken for a bad sector.
  if (is_first || !is_in_doubt_) return {};
  const OnLeaving settle([&] { is_in_doubt_ = false; });
  return verify();
}

Result<Channel::SlotPointer> Channel::open(Lock& lock, TimePoint until, bool is_for_use) {
  const TimePoint began = runtime_.now();
  // How long an opening takes is not known before the first.
  const bool is_patient = attempts_ == 1 || !pool_.connector().can_be_lost;
  const auto deadline = [&] {
    assess(lock);
    if (is_stopping_) return began;
    return std::min(until, is_patient && is_for_use && state_ == State::kConnecting
                               ? began + patience(Urgency::kClient)
                               : calls_.overdue_at(Call::Kind::kOpen, began));
  };
  WaitingLine& line = calls_.line();
  const auto occasion = std::pair(state_, attempts_);
  for (const WaitingLine::Place place(line, Urgency::kClient);
       !pool_.may_open() || (group_.takes_one_call() && !place.is_first());) {
    if (runtime_.now() >= deadline()) return no_answer_since(began);
    line.changed.wait(lock, std::min(deadline(), runtime_.now() + kReviewInterval));
  }
  // One that was meant to join others must not pass with a later attempt's.
  if (occasion != std::pair(state_, attempts_))
    return Error{kUnreachable, "the connection is lost"};
  const auto slot = std::make_shared<Slot>(Slot{.is_dropped = !is_for_use});
  const std::optional<Status> opened =
      calls_.await(lock, pool_.start_opening(lock, slot, read_only_ || !is_for_use), deadline);
  slot->is_dropped |= !opened;
  if (!opened) return no_answer_since(began);
  if (!*opened && opened->failed_with(Reason::kBackingBusy))
    throttle_.note_busy(began, runtime_.now());
  TRY(*opened);
  if (!is_for_use) return slot;
  const Status usable =
      slot->is_dropped ? Error{kUnreachable, "the connection is lost"} : adopt(*slot);
  slot->is_dropped = !usable;
  slot->is_open = !slot->is_dropped;
  TRY(usable);
  return slot;
}

// Takes on what a new connection says of the disk, unless the disk in use was otherwise.
Status Channel::adopt(const Slot& slot) {
  const BackingInfo info = slot.info;
  if (has_been_verified_ || state_ != State::kConnecting) {
    if (looks_like_error_page(info.size, info_.size))
      return Error{kUnreachable, title_ + " gives what looks like an error page"};
    if (info_.validator != 0 && info.validator != info_.validator) {
      return Error{ESTALE,
                   title_ +
                       " has been published anew, and its clients get only what is cached of the "
                       "old version. They must connect anew. If only its mirrors differ, give "
                       "bcache-http-validator",
                   Reason::kBackingChanged};
    }
    // A disk that is written may be grown under its guest. An image has been replaced.
    const bool has_grown = info.size > info_.size && facts_.is_writable && info_.validator == 0;
    if (info.size != info_.size && info.size != expected_size_ && !has_grown) {
      return Error{kUnreachable,
                   fmt::format("{} has changed from {} to {} bytes while in use; connect anew, or "
                               "restart the server, to take it as it is now",
                               title_, info_.size.value, info.size.value)};
    }
    if (facts_.is_writable && !slot.connection.is_writable && !read_only_)
      return Error{EROFS, title_ + " has become read-only while in use"};
  } else {
    info_ = info;
    is_local_ = info.is_local;
  }
  facts_ = slot.connection;
  facts_.disk = nullptr;
  facts_.is_writable &= !read_only_;
  may_be_writable_ = read_only_ || facts_.is_writable;
  return {};
}

// Each is at another place, since one may be a bad sector.
Status Channel::probe(Lock& lock, const Route& route) {
  const ByteCount length = std::min(info_.size, std::max(info_.minimum_block, kSectorSize));
  ByteVector data(length.value);
  const ByteCount offset = length ? length * (runtime_.random() % (info_.size / length)) : 0_B;
  Request request{Request::Op::kRead, ByteRange::at(offset, length), Urgency::kClient, data};
  const Unlocked unlocked(lock);
  return data.empty() ? Status() : submit(request, route);
}

void Channel::accept() {
  const Lock lock(group_.mutex);
  pass();
}

void Channel::pass() {
  if (const auto view = verifiers_view_.lock()) view->end_verification();
  for (const SlotPointer& slot : pool_.slots()) {
    slot->is_verified = true;
    if (slot->is_dropped || !slot->is_open) continue;
    info_.size = slot->info.size;
    info_.can_trim = slot->info.can_trim;
  }
  has_been_verified_ = true;
  last_attempt_ = runtime_.now();
  next_addition_ = {};
  failing_since_ = kNever;
  is_outage_ = false;
  move(Event::kPassed);
}

void Channel::set_read_only(bool read_only) {
  Lock lock(group_.mutex);
  if (read_only == read_only_) return;
  // An attempt that hangs has opened nothing yet, and what it opens late is not used.
  while (state_ == State::kVerifying ||
         (is_attempting() && calls_.silence().overdue_since == kNever))
    calls_.line().changed.wait(lock, runtime_.now() + kReviewInterval);
  read_only_ = read_only;
  if (read_only) facts_.is_writable = false;
  pool_.drop_all();
  if (state_ == State::kOnline) move(Event::kFailed);
}

void Channel::expect_size(ByteCount size) {
  const Lock lock(group_.mutex);
  expected_size_ = size;
  if (state_ == State::kOnline) go_offline();
}

Result<BackingInfo> Channel::look_again() {
  Lock lock(group_.mutex);
  const uint32_t allowed = group_.settings.backing_connections.get();
  const BackingState state = assess(lock).state;
  if (state == BackingState::kSilent || state == BackingState::kBusy)
    return Error{kUnreachable, title_ + " is left alone for now"};
  if ((!facts_.has_cheap_siblings && info_.validator == 0) ||
      (allowed != 0 && pool_.count() >= allowed) || group_.model == ThreadModel::kOneConnection ||
      pool_.is_opening())
    return Error{EBUSY, "no further connection can be had"};
  const Result<SlotPointer> slot = open(lock, kNever, false);
  pool_.close_dropped(lock);
  TRY(slot);
  const BackingInfo info = (*slot)->info;
  if (!looks_like_error_page(info.size, info_.size)) return info;
  if (state_ == State::kOnline && pool_.connector().can_be_lost) go_offline();
  return Error{kUnreachable, title_ + " gives what looks like an error page"};
}

bool Channel::has_met_new_version() {
  const Lock lock(group_.mutex);
  return state_ == State::kRefused && attempt_error_.reason == Reason::kBackingChanged;
}

void Channel::stop() {
  is_stopping_ = true;
  job_.stop();
  is_stopping_ = false;
}

void Channel::close() {
  stop();
  Lock lock(group_.mutex);
  is_closed_ = true;
  while (is_attempting()) calls_.line().changed.wait(lock);
  if (state_ == State::kRefused) move(Event::kFailed);  // Whatever comes next is a new backing.
  go_offline();
  const TimePoint began = runtime_.now();
  for (pool_.close_dropped(lock); !pool_.slots().empty(); pool_.close_dropped(lock)) {
    const TimePoint now = runtime_.now();
    if (now >= began + patience(Urgency::kClient) || calls_.silence().since < began) break;
    calls_.line().changed.wait(lock, now + kReviewInterval);
  }
  has_been_verified_ = is_outage_ = false;
  is_outage_logged_ &= calls_.silence().overdue_since != kNever;
  read_only_ = owes_flush_ = may_be_writable_ = true;
  failing_since_ = kNever;
  setbacks_ = 0;
  // What is left hangs, and is closed if that ever ends.
  if (!pool_.slots().empty() || calls_.abandoned() != 0) job_.start();
}

Duration Channel::step() {
  Lock lock(group_.mutex);
  pool_.close_dropped(lock);
  assess(lock);
  const TimePoint now = runtime_.now();
  const bool is_busy = fault_ == BackingState::kBusy && has_been_verified_;
  const TimePoint due =
      is_busy ? std::max(last_attempt_, failing_since_ == kNever ? now : failing_since_) +
                    kPauseWhileBusy
              : next_attempt(kLongestPause);
  // Only a client or a command can change what a first connection has been refused for.
  const bool wants_attempt = !is_closed_ && (state_ == State::kOffline ||
                                             (state_ == State::kRefused && has_been_verified_));
  // The cache does without a backing that is down, so nothing else might notice its return.
  const bool wants_probe = state_ == State::kOnline && !pool_.connector().can_be_lost &&
                           (failing_since_ != kNever ||
                            (calls_.abandoned() != 0 && calls_.silence().of_reads != kNever));
  if (wants_attempt && now >= due) {
    attempt(lock, kNever);
  } else if (wants_probe && now >= due) {
    ++setbacks_;
    probe(lock, {.is_probe = true}).ignore();
    last_attempt_ = runtime_.now();
  } else {
    const bool is_quiet = calls_.abandoned() == 0 && pool_.count() == pool_.slots().size();
    if (wants_attempt || wants_probe) return std::min(due - now, kReviewInterval);
    return is_quiet ? kUntilWoken : kReviewInterval;
  }
  return kAgain;
}

BackingHealth Channel::health() { return assess(Lock(group_.mutex)); }

BackingHealth Channel::assess(const Lock& lock) {
  using enum BackingState;
  const TimePoint now = runtime_.now();
  const CallList::Silence silence = calls_.silence();
  const bool is_silent = silence.overdue_since != kNever;
  BackingHealth health;
  if (is_outage_ || is_silent) {
    health.outage = now - std::min(silence.overdue_since, failing_since_);
    // A call that succeeds does not end it, until the connection has been verified.
    if (is_silent || fault_ != kOk) outage_state_ = is_silent ? kSilent : fault_;
    health.state = outage_state_;
    // A verifier must not be put off by the outage that it is about to end.
    const TimePoint since =
        state_ == State::kVerifying ? std::min(now, silence.overdue_since) : now - *health.outage;
    health.is_given_up = now - since >= patience(Urgency::kClient) + calls_.transfer_time();
  } else if (throttle_.is_on() && now < throttle_.next_start() + kPauseWhileBusy) {
    health.state = kBusy;
  } else if (silence.since != kNever && now - silence.since >= kOutageAfter + kReviewInterval) {
    health.state = kSlow;
  }

  // An outage is logged once for each state that it goes through, and all else now and then.
  if (health.answers() && std::exchange(is_outage_logged_, false)) {
    group_.log_outage(lock, Severity::kNotice, title_ + " answers again");
    quiet_until_[kSilent] = quiet_until_[kDown] = quiet_until_[kRefusing] = {};
    quiet_until_[kBusy] = std::min(quiet_until_[kBusy], now + kQuietAfterNotice);
  }
  const bool begins = health.outage && !std::exchange(is_outage_logged_, true);
  if (health.state == kOk || (!begins && now < quiet_until_[health.state])) return health;
  quiet_until_[health.state] = health.outage ? kNever : now + kQuietAfterNotice;
  const bool has_cause = is_outage_ && !is_silent && last_failed_attempt_ == attempts_;
  group_.log_outage(lock, health.outage ? Severity::kError : Severity::kNotice,
                    describe(title_, health) + (has_cause ? ": " + attempt_error_.message : ""));
  return health;
}

}  // namespace bcache
