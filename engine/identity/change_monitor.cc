#include "engine/identity/change_monitor.h"

#include <fmt/core.h>

#include "engine/identity/decide.h"

namespace bcache {
namespace {

using namespace std::chrono_literals;

constexpr Duration kLookInterval = 1s;
constexpr Duration kSurveyInterval = 10s;
// The clock by which the kernel stamps files lags by up to a tick.
constexpr auto kClockLag = 20ms;

constexpr const char* kAnotherDisk =
    "the backing has come back as another disk, or not as it was left, so it is neither read nor "
    "written. Bring the right one back, and the server goes on";
constexpr const char* kWhileDisputed =
    "so nothing more is written to it, and the dirty data stays in the cache";

}  // namespace

ChangeMonitor::ChangeMonitor(Store& store, Retirement& retirement, BackingLink& link,
                             BackingFlusher& flusher, std::string name,
                             std::atomic<uint64_t>& changes_found, std::function<void()> wake)
    : store_(store),
      retirement_(retirement),
      name_(std::move(name)),
      link_(link),
      flusher_(flusher),
      changes_found_(changes_found),
      wake_(std::move(wake)),
      keeper_(store, retirement, link) {}

void ChangeMonitor::attach(const VolumeRecord& record, HostAccess host, bool is_flushed) {
  host_ = std::move(host);
  stamp_ = record.evidence.stamp;
  lease_ = record.evidence.lease;
  is_shared_ = false;
  has_validator_ = link_.info().has_strong_validator();
  covered_until_ = WallTime();
  writes_flushed_ = is_flushed ? writes_.load() : writes_++;
}

// Our own writes.

bool ChangeMonitor::is_covered_for(Duration time) const {
  const WallTime until = covered_until_;
  if (until == WallTime::max()) return true;
  const WallTime now = store_.env.runtime.wall_time();
  return covered_from_.load() <= now - kClockLag &&
         now + std::chrono::ceil<WallTime::duration>(time) < until;
}

Status ChangeMonitor::begin_write() {
  ++writes_;
  ++writing_;  // Before the lease is asked, which `review` ends before it asks this.
  if (!disputed_ && is_covered_for(host_.lease / 2)) return {};
  --writing_;
  const std::lock_guard turn(gate_);
  if (!is_covered_for({})) review(false);
  if (disputed_) return Error{ESTALE, dispute()};
  TRY(renew_lease());
  has_validator_ = false;
  ++writes_;
  ++writing_;
  return {};
}

Status ChangeMonitor::allow_any_time() {
  const std::lock_guard turn(gate_);
  return may_write_now() ? Status() : record({}, {});
}

void ChangeMonitor::end_write(bool may_go_on) {
  if (may_go_on) {
    const std::lock_guard turn(gate_);
    // Should this fail, the write may be taken for a stranger's.
    if (stamp_) record({}, {}).ignore();
  }
  cover_late_write();
  --writing_;
}

void ChangeMonitor::cover_late_write() {
  if (is_covered_for({})) return;
  const std::lock_guard turn(gate_);
  if (lease_) renew_lease().ignore();  // As above.
}

void ChangeMonitor::before_flush() {
  const uint64_t begun = writes_;
  writes_flushing_ = writing_ == 0 ? begun : writes_flushed_.load();
  keeper_.before_flush();
}

void ChangeMonitor::after_flush(bool succeeded) {
  keeper_.after_flush(succeeded);
  if (host_.writes_late && !is_flushed()) cover_late_write();
  if (succeeded) writes_flushed_ = writes_flushing_;
}

Status ChangeMonitor::renew_lease() {
  if (is_covered_for(host_.lease / 2)) return {};
  if (!stamp_ || host_.lease == Duration::zero()) return record({}, {});
  if (!lease_) wake_();
  const WallTime now = store_.env.runtime.wall_time();
  const Lease next{now - kClockLag, now + std::chrono::ceil<WallTime::duration>(host_.lease)};
  // The clock may have been set back.
  return record(
      stamp_,
      lease_ ? Lease{std::min(lease_.from, next.from), std::max(lease_.until, next.until)} : next,
      store_.env.runtime.upholds(Rule::kCommitLease));
}

Status ChangeMonitor::record(const Stamp& stamp, const Lease& lease, bool durably) {
  Status stored;
  if (Lock lock(store_.env.metadata); (stamp || stamp_) && !store_.devices.failed()) {
    stored = store_.journal.wait_for_room(lock);
    if (stored && store_.volumes.find(lock, link_.volume()) != nullptr) {
      const Stamp kept{stamp.version, has_seen_stranger_ ? 0 : stamp.seal, stamp.size};
      store_.volumes.replace_stamp(lock, link_.volume(), kept, lease);
    }
    if (stored && durably && store_.journal.enabled(lock)) stored = store_.journal.commit(lock);
  }
  // Once a retirement is on record, the next start expects nothing of the stamp.
  const bool has_failed = store_.devices.failed();
  TRY(has_failed ? retirement_.check_write({}) : stored);
  stamp_ = has_failed ? Stamp() : stamp;
  lease_ = has_failed ? Lease() : lease;
  covered_from_ = lease_.from;
  covered_until_ = stamp_ ? lease_.until : WallTime::max();
  return {};
}

// Others' writes.

Duration ChangeMonitor::step() {
  const uint64_t writes = writes_;
  const bool is_quiet = std::exchange(writes_at_last_step_, writes) == writes;
  if (is_quiet) keeper_.publish();
  if (!is_watching()) return kLookInterval;
  std::unique_lock turn(gate_);
  if (lease_ && may_be_writing()) renew_lease().ignore();  // The write's end tries again.
  if (is_quiet && link_.health().answers()) review(is_flushed());
  const Duration rest = lease_ && (is_flushed() || may_be_writing() || is_covered_for({}))
                            ? host_.lease / 4
                            : kLookInterval;
  turn.unlock();

  const TimePoint now = store_.env.runtime.now();
  const auto samples = keeper_.samples();
  const bool lacks_samples = samples && samples->empty() && !link_.whole_sectors().empty() &&
                             !link_.info().is_costly_to_sample();
  if ((needs_survey_ || lacks_samples) && now >= next_survey_ && link_.health().answers()) {
    next_survey_ = now + kSurveyInterval;
    survey().ignore();  // It is tried again.
  }
  return rest;
}

void ChangeMonitor::rest() {
  keeper_.publish();
  const std::lock_guard turn(gate_);
  review(is_flushed());
}

void ChangeMonitor::finish() {
  // If this fails, the samples go on allowing both values, and the lease stays.
  if (!is_flushed()) flusher_.flush().ignore();
  rest();
}

void ChangeMonitor::look() {
  const std::lock_guard turn(gate_);
  review(false);
}

// Compares the file's times with the stamp, and takes a new one if they differ or `ends_lease`.
void ChangeMonitor::review(bool ends_lease) {
  if (!is_watching() || (!stamp_ && !ends_lease)) return;
  // New writes wait at the gate meanwhile.
  const WallTime covered = covered_until_.exchange(WallTime());
  std::optional<Stamp> next;
  const bool is_ours_to_move = covered != WallTime() && may_be_writing();
  const Result<StampReading> found = is_ours_to_move || has_validator_ ? Error() : host_.stamp();
  if (found) {
    const StampChange change = compare_stamp(stamp_, lease_, *found);
    if (change == StampChange::kCtime) note_foreign_change(false);
    if (change == StampChange::kModified ||
        (change == StampChange::kResized && !has_only_grown(found->stamp)))
      note_foreign_change(true);
    if (change != StampChange::kNone || (ends_lease && lease_)) next = found->stamp;
  }
  covered_until_ = covered;
  if (!next || disputed_ || (!*next && !stamp_)) return;
  covered_until_ = WallTime();
  if (store_.env.runtime.upholds(Rule::kSyncStamp) && *next && !host_.sync()) next = Stamp();
  // If this fails, the lease still stands, or the change is found again.
  record(*next, {}, !*next).ignore();
}

// Growing a file moves its time, but so does copying a larger image over it.
bool ChangeMonitor::has_only_grown(const Stamp& found) {
  const auto samples = keeper_.samples();
  if (found.size <= stamp_.size || !samples) return false;
  const SampleResult result = check_fingerprint(store_.env.runtime, link_, *samples);
  return result.has_match && !result.contradiction;
}

// A new ctime alone may come from chown, and so locks no dirty data out.
void ChangeMonitor::note_foreign_change(bool is_certain) {
  Lock lock(store_.env.metadata);
  VolumeRecord* record = store_.volumes.find(lock, link_.volume());
  if (record == nullptr || (!is_certain && !record->identity.id.empty())) return;
  const bool disputes = is_certain && record->dirty;
  disputed_ = record->disputed = disputes;
  has_seen_stranger_ |= is_certain;
  ++changes_found_;
  lock.unlock();
  store_.env.runtime.log(
      is_certain ? Severity::kError : Severity::kNotice,
      fmt::format("something else has changed {}{} while it was being served, {}",
                  is_certain ? "" : "the ctime of ", describe_backing(name_),
                  disputes ? kWhileDisputed + (". " + choices())
                           : "so the clean data cached from it is dropped"));

  Status dropped = disputes ? store_.checkpointer.checkpoint() : Status();
  if (dropped) dropped = drop_clean_data();
  if (dropped && is_certain && !disputes) {
    needs_survey_ = true;
    dropped = keeper_.replace({});
  }
  if (!dropped) store_.map.give_up(dropped.error().during("dropping a changed backing's data"));
}

Status ChangeMonitor::set_mark(const ByteVector& mark) {
  const std::lock_guard turn(gate_);
  const Result<StampReading> before = host_.stamp();
  TRY(host_.set_mark(mark));
  if (!before || compare_stamp(stamp_, lease_, *before) != StampChange::kNone) return {};
  // If either fails, the new ctime costs the clean data.
  if (const Result<StampReading> after = host_.stamp(); after && after->stamp)
    record({stamp_.version, after->stamp.seal, stamp_.size}, lease_).ignore();
  return {};
}

Status ChangeMonitor::verify(std::shared_ptr<Backing> connection, bool is_joining) {
  // Requests are waiting, so a slow backing is asked only for its start and its latest writes.
  constexpr size_t kLeastReads = 6;
  constexpr size_t kReadsToJoin = 2;
  const Result<std::unique_ptr<BackingLink>> link = link_.through(std::move(connection));
  TRY(link);
  if (has_validator_) return {};  // The channel has compared it.
  const SampleResult found = check_fingerprint(store_.env.runtime, **link,
                                               keeper_.samples().value_or(std::vector<Sample>()),
                                               kLeastReads, is_joining ? kReadsToJoin : SIZE_MAX);
  const bool is_another = found.contradiction || (found.has_unsure_mismatch && !found.has_match);
  // A sector that cannot be read says nothing for the disk. Beside it, only data can.
  const bool is_shown = found.read && (found.has_match_with_data || found.has_read_all);
  if (!is_another && !is_shown && store_.env.runtime.upholds(Rule::kVerifyByReading)) {
    const Error why = found.read ? Error{EIO, "too little can be read"} : found.read.error();
    return Error{why.code == kNoAnswer ? kNoAnswer : kUnreachable,
                 "checking that it is the same disk: " + why.message, why.reason};
  }
  // Beside the writes of other connections, a mismatch proves nothing.
  if (!is_joining && !is_another_disk_.exchange(is_another) && is_another)
    store_.env.runtime.log(Severity::kError, ways_out());
  return is_another ? Error{ESTALE, kAnotherDisk} : Status();
}

Status ChangeMonitor::drop_clean_data() {
  if (store_.env.runtime.upholds(Rule::kDropOutdatedFill))
    store_.unflushed.outdate(Lock(store_.env.metadata), link_.volume());
  return store_.map.erase_clean(link_.volume().span());
}

Status ChangeMonitor::survey() {
  const RangeLocks::Claim no_changes = link_.lock(link_.sectors());
  TRY(flusher_.flush());
  TRY(keeper_.replace(take_fingerprint(store_.env.runtime, link_)));
  needs_survey_ = false;
  return {};
}

void ChangeMonitor::renew_evidence() {
  needs_survey_ = true;
  survey().ignore();
  const std::lock_guard turn(gate_);
  record(stamp_, lease_).ignore();  // Without a stamp, the next start drops the clean data.
}

Status ChangeMonitor::begin_sharing() {
  const std::lock_guard turn(gate_);
  is_shared_ = true;
  return record({}, {});
}

void ChangeMonitor::end_sharing() {
  needs_survey_ = true;
  is_shared_ = false;
  wake_();
}

Status ChangeMonitor::accept_backing() {
  if (!disputed_ && !is_another_disk_) return {};
  ++changes_found_;
  TRY(drop_clean_data());
  TRY(keeper_.replace({}));
  needs_survey_ = true;
  TRY(survey());
  {
    const std::lock_guard turn(gate_);
    TRY(record({}, {}));
    const Lock lock(store_.env.metadata);
    if (VolumeRecord* volume = store_.volumes.find(lock, link_.volume())) volume->disputed = false;
  }
  TRY(store_.checkpointer.checkpoint());
  disputed_ = false;
  rest();
  return {};
}

std::string ChangeMonitor::finding() const {
  if (disputed_) return fmt::format("something else has changed the backing, {}", kWhileDisputed);
  return is_another_disk_ ? kAnotherDisk : "";
}

std::string ChangeMonitor::choices() const {
  const Subject subject = store_.devices.subject(name_);
  const std::string vouch = advise("attach --force", subject.first_device());
  if (!disputed_) return "Only if this is that very disk: " + vouch;
  return fmt::format(
      "Only if the change was harmless: {}. Otherwise stop the server; {} copies the data out, and "
      "{} gives it up",
      vouch, advise("salvage", subject, "salvaged.img"), advise("detach --force", subject));
}

std::string ChangeMonitor::dispute() const {
  const std::string found = finding();
  if (found.empty()) return "";
  return fmt::format("{}. {} lists the ways out", found,
                     advise("attach", store_.devices.subject(name_).first_device()));
}

std::string ChangeMonitor::ways_out() const {
  const std::string found = finding();
  return found.empty() ? "" : found + ". " + choices();
}

}  // namespace bcache
