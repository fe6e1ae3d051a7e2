#include "engine/volume/handover.h"

#include "engine/base/scope_exit.h"

namespace bcache {
namespace {

// The other host reads the header within one interval.
constexpr Duration kTimeToNotice = kOwnerCheckInterval * 2;
// Clients wait for the last drain, so it begins only after a short one, or with little left.
constexpr ByteCount kLittleDirty = 64_KiB;
constexpr Duration kShortDrain = std::chrono::milliseconds(300);
constexpr int kMostDrains = 12;

}  // namespace

JournaledBacking* Handover::backing() const {
  return upkeep_.epochs() != nullptr ? upkeep_.epochs()->backing() : nullptr;
}

void Handover::attach(HostAccess host) {
  host_ = std::move(host);
  session_.sharing = backing() == nullptr || !ownership().is_shared() ? Sharing::kNone
                     : ownership().is_visitor()                       ? Sharing::kVisiting
                                                                      : Sharing::kOffering;
  if (session_.sharing != Sharing::kNone) monitor_.expect_sharing();
  // Its guest is still here, even if it has not yet reconnected.
  if (session_.sharing == Sharing::kOffering) marks_.set_in_use(true);
}

void Handover::start() {
  // A failure leaves the other host refused, or the next start without a stamp.
  if (session_.sharing != Sharing::kNone) share().ignore();
}

// The old owner.

Status Handover::offer(const Progress& progress) {
  const std::lock_guard turn(gate_);
  TRY(ownership().check());
  if (session_.sharing == Sharing::kVisiting)
    return Error{EPERM, "the disk is another host's until a client writes to it here"};
  while (session_.sharing == Sharing::kArriving) {
    if (progress && !progress({}, {})) return Error{ECANCELED, "the handover was cancelled"};
    TRY(ownership().check(kOwnerCheckInterval));
    sleep_for(store_.env.runtime, kOthersAtWork);
  }
  // One that could not be taken back may be in any state.
  if (session_.sharing == Sharing::kOffering)
    return ownership().offer(ownership().header().hot_pieces, flusher_.flush_maker());

  marks_.set_in_use(true);
  const OnLeaving relax([this] { ownership().set_urgent(false); });
  TRY(catch_up(progress));
  ownership().set_urgent(true);
  Status offered = put_on_offer(progress);
  if (!offered) withdraw().ignore();  // Then `cancel` can try again.
  return offered;
}

Status Handover::catch_up(const Progress& progress) {
  Runtime& runtime = store_.env.runtime;
  const OnLeaving unthrottle([this] { upkeep_.epochs()->set_converging(false); });
  for (int drains = 0; drains < kMostDrains; ++drains) {
    const ByteCount before = upkeep_.measure().dirty;
    // No drain is short while the header pauses, and with one epoch left it has few writes to take.
    if (upkeep_.epochs()->waiting().length() <= 1) ownership().set_urgent(true);
    const TimePoint began = runtime.now();
    TRY(upkeep_.drain(progress));
    const ByteCount left = upkeep_.measure().dirty;
    if ((runtime.now() - began <= kShortDrain && left <= before) || left <= kLittleDirty) break;
    if (left > before / 2) upkeep_.epochs()->set_converging(true);
  }
  return {};
}

Status Handover::put_on_offer(const Progress& progress) {
  session_.sharing = Sharing::kOffering;
  writes_.await_through(writes_.newest());
  do {
    TRY(upkeep_.drain(progress));
  } while (upkeep_.measure().dirty && !store_.devices.failed() &&
           store_.env.runtime.upholds(Rule::kDrainBeforeOffer));

  std::vector<SectorRange> hottest = hottest_ranges();
  TRY(ownership().check());
  const Result<uint8_t> pieces = backing()->part().write_hot_ranges(ownership().header(), hottest);
  TRY(pieces);
  TRY(share());
  return ownership().offer(*pieces, flusher_.flush_maker());
}

// By the age of their buckets, which goes by their worth too.
std::vector<SectorRange> Handover::hottest_ranges() {
  constexpr size_t kKeysAtOnce = 1024;
  struct Cached {
    uint32_t age;
    SectorRange range;
  };
  std::vector<Cached> found;
  const auto keep_hottest = [&] {
    std::ranges::stable_sort(found, {}, &Cached::age);
    found.resize(std::min(found.size(), ProfileBuilder::kMostRanges));
  };
  for (SectorRange rest = link_.sectors(); !rest.empty() && !store_.devices.failed();) {
    std::vector<Extent> keys;
    const Result<Sector> reached = store_.map.lookup(rest, keys, {.limit = kKeysAtOnce});
    rest.begin = reached ? *reached : rest.end;
    Lock lock(store_.env.metadata);
    for (Extent& key : keys) {
      if (!key.has_data() || !store_.buckets.keep_live_pointers(key)) continue;
      const Cached next{store_.buckets.age(lock, store_.buckets.at(lock, key.pointers[0].bucket)),
                        moved_to({}, key.range)};
      if (!found.empty() && found.back().age == next.age &&
          found.back().range.end == next.range.begin) {
        found.back().range.end = next.range.end;
      } else {
        found.push_back(next);
      }
    }
    lock.unlock();
    if (found.size() > ProfileBuilder::kMostRanges * 2) keep_hottest();
  }
  keep_hottest();
  std::vector<SectorRange> ranges(found.size());
  std::ranges::transform(found, ranges.begin(), &Cached::range);
  return ranges;
}

Status Handover::cancel() {
  const std::lock_guard turn(gate_);
  return session_.sharing == Sharing::kOffering ? withdraw() : marks_.still_ours();
}

Status Handover::withdraw() {
  if (ownership().is_shared()) {
    TRY(ownership().offer(std::nullopt, flusher_.flush_maker()));
    // A claim that this has crossed is written again meanwhile.
    if (store_.env.runtime.upholds(Rule::kWaitAfterWithdrawal))
      sleep_for(store_.env.runtime, kTimeToNotice + kOwnerCheckInterval);
  }
  return end_sharing(LockMode::kExclusive);
}

// Both.

Status Handover::share() {
  ownership().begin_sharing();
  TRY(monitor_.begin_sharing());
  return host_.lock(LockMode::kNone);
}

Status Handover::end_sharing(LockMode mode) {
  if (ownership().is_shared()) {
    TRY(ownership().check());
    TRY(host_.lock(mode));
    TRY(ownership().end_sharing(flusher_.flush_maker()));
    monitor_.end_sharing();
  }
  session_.sharing = Sharing::kNone;
  return {};
}

Status Handover::check_alone() {
  return session_.sharing == Sharing::kOffering ? ownership().check() : marks_.still_ours();
}

Status Handover::unless_shared(const std::function<Status()>& work) {
  const std::unique_lock turn(gate_, std::try_to_lock);
  return turn && session_.sharing == Sharing::kNone ? work() : Status();
}

void Handover::watch() {
  if (session_.sharing == Sharing::kNone || !marks_.still_ours()) return;
  ownership().glance(kOwnerCheckInterval / 2);
  if (!link_.health().answers()) return;
  // Each of these is tried again.
  if (session_.sharing == Sharing::kVisiting && ownership().is_released()) {
    if (marks_.is_in_use()) {
      before_write();
    } else {
      const std::lock_guard turn(gate_);
      if (session_.sharing == Sharing::kVisiting) end_sharing(LockMode::kShared).ignore();
    }
  }
  if (session_.sharing != Sharing::kArriving || !marks_.claim()) return;
  arrives_ = std::min(arrives_, store_.env.runtime.now() + kTimeToNotice);
  if (store_.env.runtime.now() >= arrives_) end_sharing(LockMode::kExclusive).ignore();
}

void Handover::before_write() {
  if (session_.sharing != Sharing::kVisiting) return;
  const std::lock_guard turn(gate_);
  if (session_.sharing == Sharing::kVisiting) session_.sharing = Sharing::kArriving;
}

std::string_view Handover::describe() const {
  if (!marks_.still_ours()) return session_.sharing == Sharing::kOffering ? "handed over" : "";
  constexpr std::array kNames = {"", "offered", "waiting", "arriving"};
  return kNames.at(static_cast<size_t>(session_.sharing.load()));
}

}  // namespace bcache
