#include "engine/identity/sentry.h"

#include <fmt/core.h>

#include "engine/base/text.h"
#include "engine/identity/clean_samples.h"
#include "engine/identity/witnesses.h"

namespace bcache {
namespace {

using namespace std::chrono_literals;

constexpr Duration kSentryInterval = 1s;
constexpr Duration kSurveyInterval = 10s;
// The trickle is briskest after a start at which only a sample spoke for the clean data. It slows
// with every check, since a remote backing charges for them.
constexpr Duration kFirstDataCheck = 5s;
constexpr Duration kVouchedDataCheck = 1min;
constexpr Duration kSlowestDataCheck = 10min;
constexpr int kChecksToDoubleInterval = 32;
constexpr Sector kDataPerCheck = to_sectors(1_MiB);
constexpr size_t kExtentsPerCheck = 256;

constexpr const char* kAnotherDisk =
    "the backing has come back as another disk, or not as it was left, so it is neither read nor "
    "written. Bring the right one back, and the server goes on";
constexpr const char* kWhileDisputed =
    "so nothing more is written to it, and the dirty data stays in the cache";

}  // namespace

Sentry::Sentry(Store& store, const Retirement& retirement, BackingLink& link,
               BackingFlusher& flusher, RangeLocks& writes, std::string name,
               std::atomic<uint64_t>& changes_found)
    : store_(store),
      name_(std::move(name)),
      link_(link),
      flusher_(flusher),
      writes_(writes),
      keeper_(store, retirement, link),
      changes_found_(changes_found) {}

void Sentry::attach(Acquaintance acquaintance) {
  const TimePoint now = store_.env.runtime.now();
  const bool vouched = acquaintance.vouched;
  stamps_ = std::move(acquaintance.stamps);
  keeper_.attach(acquaintance.flushed);
  disputed_ = acquaintance.disputed;
  next_step_ = now + kSentryInterval;
  next_stamp_check_ = now + (vouched ? stamps_.interval : Duration());
  next_data_check_ = now + (vouched ? kVouchedDataCheck : kFirstDataCheck);
  data_check_interval_ = vouched ? kVouchedDataCheck : kSentryInterval;
  // Each run begins somewhere else, so that short ones too come to see all of it.
  const SectorRange whole = link_.whole_sectors();
  cursor_ = whole.begin + Sector(store_.env.runtime.random() % (whole.length().value + 1));
}

Duration Sentry::step() {
  const TimePoint now = store_.env.runtime.now();
  if (now < next_step_) return next_step_ - now;
  next_step_ = now + kSentryInterval;
  if (!link_.health().answers() || link_.is_offline() || disputed_ || store_.devices.failed())
    return kSentryInterval;

  const EvidenceKeeper::Moment moment = keeper_.now();
  if ((needs_survey_ || moment.lacks_witnesses) && now >= next_survey_) {
    next_survey_ = now + kSurveyInterval;
    survey().ignore();  // It is tried again.
    return kSentryInterval;
  }
  if (std::exchange(changes_at_last_step_, moment.changes) == moment.changes) {
    keeper_.publish();
    if (stamps_.can_be_watched() && now >= next_stamp_check_) {
      next_stamp_check_ = now + stamps_.interval;
      moment.stamp ? void(check_stamp()) : take_stamp();
    }
  }
  if (now >= next_data_check_ && !link_.serves_misses()) check_clean_data(now);
  return kSentryInterval;
}

void Sentry::rest() {
  keeper_.publish();
  if (stamps_.can_be_watched()) take_stamp();
}

void Sentry::finish() {
  // If this fails, the witnesses go on allowing both values, and no stamp is taken.
  if (!keeper_.now().flushed) flusher_.flush().ignore();
  keeper_.publish();
  // The next start may be offline, and unable to tell that two versions have been fetched.
  if (stamps_.is_remote && link_.read_model().samples() != 0 && link_.health().answers())
    check_stamp();
  take_stamp();
}

bool Sentry::confirm_version() { return !stamps_.can_be_watched() || check_stamp(); }

// A stamp that still stands is kept, so that the next start sees what others did meanwhile.
void Sentry::take_stamp() {
  const EvidenceKeeper::Moment moment = keeper_.now();
  if (moment.stamp || !moment.flushed || disputed_ || needs_survey_) return;
  keeper_.set_stamp(stamps_.read(StampSource::Reading::kDurable), moment);
}

// False if there is a stamp to compare with, and none can be read.
bool Sentry::check_stamp() {
  if (!keeper_.now().stamp) return true;
  const std::lock_guard turn(inquiry_);
  const EvidenceKeeper::Moment before = keeper_.now();
  if (!before.stamp || disputed_) return true;
  const Stamp found = stamps_.read(StampSource::Reading::kAsItIs);
  if (!found || found.version == before.stamp.version) return static_cast<bool>(found);
  // Growing a file moves its time, but so does copying a larger image over it.
  const Result<bool> is_harmless = found.size > before.stamp.size ? is_as_left(link_) : false;
  if (!is_harmless) return false;
  const EvidenceKeeper::Moment after = keeper_.now();
  if (after.changes != before.changes || after.stamp != before.stamp) return true;
  if (*is_harmless) {
    keeper_.set_stamp(stamps_.read(StampSource::Reading::kDurable), after);
  } else {
    note_foreign_change("it has been modified");
  }
  return true;
}

Status Sentry::verify(std::shared_ptr<Backing> connection, bool is_joining) {
  constexpr size_t kReadsToJoin = 2;
  const Result<std::unique_ptr<BackingLink>> link = link_.through(std::move(connection));
  TRY(link);
  const Result<bool> is_same = is_as_left(**link, is_joining ? kReadsToJoin : SIZE_MAX);
  TRY(is_same);
  // Beside the writes of other connections, a mismatch proves nothing.
  if (is_joining) return *is_same ? Status() : Error{ESTALE, kAnotherDisk};
  const bool was_another_disk = is_another_disk_.exchange(!*is_same);
  if (*is_same) return {};
  if (!was_another_disk) store_.env.runtime.log(Severity::kError, ways_out());
  return Error{ESTALE, kAnotherDisk};
}

// Requests are waiting, so a slow backing is asked only for its start and its latest writes.
Result<bool> Sentry::is_as_left(BackingLink& link, size_t most_reads) {
  constexpr size_t kLeastReads = 6;
  const std::vector<Witness> witnesses = keeper_.witnesses();
  const auto recent = witnesses.begin() + std::min(std::ssize(witnesses), ptrdiff_t{kSurveySlots});
  std::vector<Probe> probes = plan_witness_probes({witnesses.begin(), recent}, link.volume());
  const std::vector<Probe> of_recent =
      plan_witness_probes({recent, witnesses.end()}, link.volume());
  probes.insert(probes.begin() + (probes.empty() ? 0 : 1), of_recent.begin(), of_recent.end());
  probes.resize(std::min(probes.size(), most_reads));
  const Status read = read_probes(store_.env.runtime, link, probes, kLeastReads, kSentryInterval);
  Testimony testimony;
  hear_witnesses(witnesses, link.volume(), probes, testimony);
  // A retired cache has not kept its witnesses up, but writes dirty data only where one stands.
  const auto lacks_any_witness = [&] {
    const Lock lock(store_.env.metadata);
    const VolumeRecord* record = store_.volumes.find(lock, link_.volume());
    return testimony.matches_with_data == 0 && record != nullptr && record->dirty;
  };
  if (testimony.contradiction ||
      (testimony.is_outvoted() && (!store_.devices.failed() || lacks_any_witness())))
    return false;
  // A sector that cannot be read says nothing for the disk. Beside it, only data can.
  const auto required = std::span(probes).first(std::min(probes.size(), kLeastReads));
  const bool is_shown =
      read && (testimony.matches_with_data != 0 || std::ranges::all_of(required, &Probe::was_read));
  if (is_shown || !store_.env.runtime.upholds(Rule::kVerifyByReading)) return true;
  const Error why = read ? Error{EIO, "too little can be read"} : read.error();
  return Error{why.code == kNoAnswer ? kNoAnswer : kUnreachable,
               "checking that it is the same disk: " + why.message, why.reason};
}

Result<uint64_t> Sentry::before_change(const BackingChange& change) {
  if (!disputed_ && stamps_.can_be_watched()) check_stamp();
  if (disputed_) return Error{ESTALE, dispute()};
  TRY(spare_witnesses(change));
  return keeper_.before_change(change);
}

// A witness holds two values. Before a third, find out which of them the backing has for good.
Status Sentry::spare_witnesses(const BackingChange& change) {
  if (keeper_.endangered_by(change).empty()) return {};
  TRY(flusher_.flush());
  // The flush has settled all but those under writes that failed.
  ByteVector content(kSectorSize.value);
  for (const SectorRange sector : keeper_.endangered_by(change)) {
    Status read = link_.inspect(sector, content);
    // An unreadable sector must still take the write that may mend it.
    if (!read && read.error().code == kNoAnswer) return read;
    if (read) TRY(keeper_.confirm(sector, content));
  }
  return {};
}

void Sentry::check_clean_data(TimePoint now) {
  data_check_interval_ = std::min(
      data_check_interval_ + data_check_interval_ / kChecksToDoubleInterval, kSlowestDataCheck);
  next_data_check_ = now + data_check_interval_;
  // A disk that nobody uses is left to spin down.
  const uint64_t requests = store_.devices.requests();
  if (std::exchange(requests_at_last_check_, requests) == requests &&
      data_check_interval_ == kSlowestDataCheck) {
    return;
  }
  // A web server without its ETag may be showing an error page, at which some plugins abort.
  if (stamps_.is_remote && !check_stamp()) return;

  for (const Sector from : {cursor_, link_.whole_sectors().begin}) {
    std::vector<Extent> extents;
    const Result<Sector> reached =
        store_.map.lookup({from, link_.whole_sectors().end}, extents, {.limit = kExtentsPerCheck});
    cursor_ = reached ? *reached : link_.whole_sectors().end;
    const auto clean = std::ranges::find_if(
        extents, [](const Extent& extent) { return !extent.dirty && extent.has_data(); });
    if (clean == extents.end()) {
      if (cursor_ < link_.whole_sectors().end) return;
      continue;
    }
    const SectorRange window =
        SectorRange{clean->range.begin, extents.back().range.end}.first(kDataPerCheck);
    cursor_ = window.end;
    // One bad read is not to cost the cache its data.
    if (!find_contradiction(window)) return;
    if (const std::optional<ByteCount> offset = find_contradiction(window)) {
      const std::lock_guard turn(inquiry_);
      note_foreign_change(
          fmt::format("its content at offset {} differs from the cached copy", offset->value));
    }
    return;
  }
}

// Nothing if that cannot be told, as when a client writes there meanwhile.
std::optional<ByteCount> Sentry::find_contradiction(SectorRange window) {
  RangeLocks::Claim watch = writes_.watch(window);
  const uint64_t flush_failures = flusher_.failures();
  std::vector<Extent> extents;
  if (!store_.map.lookup(window, extents)) return std::nullopt;
  // Clean keys over unflushed writes are true only as long as the backing keeps those.
  std::erase_if(extents, [&](const Extent& extent) {
    return extent.dirty || store_.unflushed.is_unflushed(Lock(store_.env.metadata), extent.range);
  });
  if (extents.empty()) return std::nullopt;
  Probe probe{{extents.front().range.begin, extents.back().range.end}};
  if (!read_probes(store_.env.runtime, link_, {&probe, 1}, 1, {})) return std::nullopt;
  Testimony testimony;
  for (const Extent& extent : extents)
    compare_with_clean(extent, store_.env.data_seed(), probe, testimony);
  if (!testimony.contradiction || flusher_.failures() != flush_failures || !watch.secure())
    return std::nullopt;
  return testimony.contradiction;
}

// Under `inquiry_`. Whatever has shown the change is kept until its consequences are durable.
void Sentry::note_foreign_change(const std::string& sign) {
  Lock lock(store_.env.metadata);
  VolumeRecord* record = store_.volumes.find(lock, link_.volume());
  if (record == nullptr || disputed_ || store_.devices.failed()) return;
  const bool is_dirty = static_cast<bool>(record->dirty);
  disputed_ = record->disputed = is_dirty;
  ++changes_found_;
  const std::string backing = describe_backing(*record);
  lock.unlock();
  store_.env.runtime.log(
      Severity::kError,
      fmt::format("something else has changed {} while it was being served ({}), {}", backing, sign,
                  is_dirty ? kWhileDisputed + (". " + choices())
                           : "so the clean data cached from it is dropped"));

  Status dropped = is_dirty ? store_.checkpointer.checkpoint() : Status();
  if (dropped) dropped = drop_clean_data();
  if (dropped && !is_dirty) {
    needs_survey_ = true;
    dropped = keeper_.replace({});
  }
  if (!dropped) store_.map.give_up(dropped.error().during("dropping a changed backing's data"));
}

Status Sentry::drop_clean_data() {
  if (store_.env.runtime.upholds(Rule::kDropOutdatedFill))
    store_.unflushed.outdate(Lock(store_.env.metadata), link_.volume());
  return store_.map.erase_clean(link_.volume().span());
}

Status Sentry::survey() {
  const RangeLocks::Claim no_changes = link_.lock(link_.sectors());
  TRY(flusher_.flush());
  Evidence evidence;
  if (stamps_.can_be_watched()) evidence.stamp = stamps_.read(StampSource::Reading::kDurable);
  evidence.witnesses = survey_witnesses(store_.env.runtime, link_);
  TRY(keeper_.replace(evidence));
  needs_survey_ = false;
  return {};
}

void Sentry::renew_evidence() {
  needs_survey_ = true;
  survey().ignore();
}

Status Sentry::accept_backing() {
  if (!disputed_ && !is_another_disk_) return {};
  ++changes_found_;
  TRY(drop_clean_data());
  TRY(keeper_.replace({}));
  needs_survey_ = true;
  TRY(survey());
  {
    const Lock lock(store_.env.metadata);
    if (VolumeRecord* record = store_.volumes.find(lock, link_.volume())) record->disputed = false;
  }
  TRY(store_.checkpointer.checkpoint());
  disputed_ = false;
  return {};
}

std::string Sentry::finding() const {
  if (disputed_) return fmt::format("something else has changed the backing, {}", kWhileDisputed);
  return is_another_disk_ ? kAnotherDisk : "";
}

std::string Sentry::choices() const {
  const Subject subject = store_.devices.subject(name_);
  const std::string vouch = advise("attach --force", subject.first_device());
  if (!disputed_) return "Only if this is that very disk: " + vouch;
  return fmt::format(
      "Only if the change was harmless: {}. Otherwise stop the server; {} copies the data out, and "
      "{} gives it up",
      vouch, advise("salvage", subject, "salvaged.img"), advise("detach --force", subject));
}

std::string Sentry::dispute() const {
  const std::string found = finding();
  if (found.empty()) return "";
  return fmt::format("{}. {} lists the ways out", found,
                     advise("attach", store_.devices.subject(name_).first_device()));
}

std::string Sentry::ways_out() const {
  const std::string found = finding();
  return found.empty() ? "" : found + ". " + choices();
}

}  // namespace bcache
