#include "engine/identity/fingerprint_keeper.h"

#include "engine/base/checksum.h"

namespace bcache {
namespace {

constexpr size_t kNewSamplesPerFlush = 4;
constexpr int kSectorsTriedPerWrite = 8;
// Without dirty data nothing rests on new samples, and logging them would cost each flush of a
// client a commit.
constexpr Duration kLeisurelyPublication = std::chrono::seconds(1);

uint64_t scramble(uint64_t number) {
  return crc64(0, {reinterpret_cast<const uint8_t*>(&number), sizeof number});
}

uint32_t checksum_after(const BackingChange& change, SectorRange sector) {
  return change.kind == BackingChange::Kind::kWrite
             ? Sample::checksum_of(slice(change.data, change.range, sector))
             : Sample::checksum_of_zeroes();
}

}  // namespace

std::span<const Sample> FingerprintKeeper::stored(const Lock& lock) {
  const VolumeRecord* record = store_.volumes.find(lock, id_);
  return record != nullptr ? record->evidence.samples : std::span<const Sample>();
}

SectorRange FingerprintKeeper::sector_of(const Sample& sample) const {
  return SectorRange::at(id_.span().begin + sample.offset, Sector(1));
}

// Once a retirement is on record, the next start takes every sample for unsure.
Status FingerprintKeeper::wait_for_room(Lock& lock) {
  return retirement_.is_recorded() ? Status() : store_.journal.wait_for_room(lock);
}

Result<uint64_t> FingerprintKeeper::before_change(const BackingChange& change) {
  Lock lock(store_.env.metadata);
  const auto is_met = [&](const Sample& sample) { return is_within(sample, change.range); };
  if (std::ranges::any_of(stored(lock), is_met)) TRY(wait_for_room(lock));
  allow_change(lock, change);
  if (!retirement_.is_recorded()) TRY(wait_for_holds(lock, change.range));
  return store_.unflushed.failures(lock, id_);
}

void FingerprintKeeper::allow_change(const Lock& lock, const BackingChange& change) {
  const auto is_overwritten = [&](const Candidate& each) {
    return change.range.begin <= each.position && each.position < change.range.end;
  };
  // Else a sector that is written and flushed in turn would soon have too many values.
  for (const Candidate& each : candidates_) {
    if (each.is_sample && each.is_flushed() && is_overwritten(each)) promote(lock, each);
  }
  std::erase_if(candidates_, is_overwritten);

  const std::span<const Sample> samples = stored(lock);
  for (size_t slot = 0; slot < samples.size(); ++slot) {
    Sample sample = samples[slot];
    if (!is_within(sample, change.range)) continue;
    const uint32_t checksum = checksum_after(change, sector_of(sample));
    const bool is_third = sample.checksum != sample.next_checksum && !sample.allows(checksum);
    if (is_third || change.kind == BackingChange::Kind::kTrim)
      sample.state = Sample::State::kUnsure;
    if (!sample.allows(checksum)) sample.next_checksum = checksum;
    set_sample(lock, slot, sample);
  }
}

// Every write since the last flush has the same chance of supplying one of the new samples.
void FingerprintKeeper::nominate(const BackingChange& change) {
  const SectorRange fresh = change.fresh.intersect(link_.whole_sectors());
  if (fresh.empty() || !store_.env.runtime.upholds(Rule::kSampleWrites)) return;
  uint64_t chance = scramble(++writes_since_flush_ + fresh.begin.value);
  if (chance % writes_since_flush_ >= kNewSamplesPerFlush) return;

  // Zeroes may well be what the sector held before.
  SectorRange sector;
  for (int tried = 0; tried < kSectorsTriedPerWrite; ++tried) {
    chance = scramble(chance);
    sector = SectorRange::at(fresh.begin + Sector(chance % fresh.length().value), Sector(1));
    if (change.data.empty() || !is_zero(slice(change.data, change.range, sector))) break;
  }
  if (std::ranges::find(candidates_, sector.begin, &Candidate::position) != candidates_.end())
    return;
  const auto is_rival = [](const Candidate& each) {
    return !each.is_sample && each.stage == Candidate::Stage::kWritten;
  };
  if (std::cmp_greater_equal(std::ranges::count_if(candidates_, is_rival), kNewSamplesPerFlush))
    candidates_.erase(std::ranges::find_if(candidates_, is_rival));
  candidates_.push_back({sector.begin, checksum_after(change, sector)});
}

Status FingerprintKeeper::wait_for_holds(Lock& lock, SectorRange range) {
  Journal& journal = store_.journal;
  // Without the journal, a crash leaves no evidence that could be wrong.
  std::erase_if(holds_, [&](const Hold& hold) {
    return hold.sequence <= journal.durable_sequence(lock) || !journal.enabled(lock);
  });
  uint64_t sequence = 0;
  for (const Hold& hold : holds_) {
    if (hold.range.overlaps(range)) sequence = std::max(sequence, hold.sequence);
  }
  if (!store_.env.runtime.upholds(Rule::kCommitEvidenceBeforeWrite)) return {};
  return journal.commit_through(lock, sequence);
}

void FingerprintKeeper::after_change(const BackingChange& change, uint64_t ticket, bool succeeded) {
  Lock lock(store_.env.metadata);
  // Otherwise there is no telling what the backing has there.
  const bool is_certain = succeeded && ticket == store_.unflushed.failures(lock, id_) &&
                          change.kind != BackingChange::Kind::kTrim;
  if (!is_certain) return;
  for (const Sample& sample : stored(lock)) {
    if (const SectorRange sector = sector_of(sample); is_within(sample, change.range))
      candidates_.push_back({sector.begin, checksum_after(change, sector), true});
  }
  nominate(change);
  if (store_.env.runtime.upholds(Rule::kFlushBeforeSample)) return;
  for (Candidate& candidate : candidates_) candidate.stage = Candidate::Stage::kFlushed;
  publish(lock);
}

void FingerprintKeeper::before_flush() {
  const Lock lock(store_.env.metadata);
  writes_since_flush_ = 0;
  for (Candidate& each : candidates_)
    each.stage = std::max(each.stage, Candidate::Stage::kFlushing);
}

void FingerprintKeeper::after_flush(bool succeeded) {
  Lock lock(store_.env.metadata);
  if (!succeeded) {
    store_.unflushed.outdate(lock, id_);
    // It may have dropped any write that no earlier flush has covered.
    std::erase_if(candidates_, std::not_fn(&Candidate::is_flushed));
    return;
  }
  for (Candidate& each : candidates_) {
    if (each.stage == Candidate::Stage::kFlushing) each.stage = Candidate::Stage::kFlushed;
  }
  const VolumeRecord* record = store_.volumes.find(lock, id_);
  if ((record != nullptr && record->dirty) || store_.env.settings.mode.get() == Mode::kWriteback ||
      candidates_.size() > kSampleSlots || store_.env.runtime.now() >= next_publication_) {
    publish(lock);
  }
}

void FingerprintKeeper::publish() {
  Lock lock(store_.env.metadata);
  publish(lock);
}

void FingerprintKeeper::publish(Lock& lock) {
  if (std::ranges::none_of(candidates_, &Candidate::is_flushed) || !wait_for_room(lock)) return;
  for (const Candidate& each : candidates_) {
    if (each.is_flushed()) promote(lock, each);
  }
  std::erase_if(candidates_, std::mem_fn(&Candidate::is_flushed));
  next_publication_ = store_.env.runtime.now() + kLeisurelyPublication;
}

void FingerprintKeeper::promote(const Lock& lock, const Candidate& candidate) {
  const std::span<const Sample> samples = stored(lock);
  const Sample sample = Sample::sure_of(candidate.position - id_.span().begin, candidate.checksum);
  const auto same = std::ranges::find_if(
      samples, [&](const Sample& each) { return is_within(each, sector_of(sample)); });
  if (same != samples.end())
    return set_sample(lock, static_cast<size_t>(same - samples.begin()), sample);
  if (candidate.is_sample) return;  // It has lost its slot to a newer one.
  set_sample(lock, next_slot_, sample);
  next_slot_ = next_slot_ + 1 < kSampleSlots ? next_slot_ + 1 : kSurveySlots;
}

void FingerprintKeeper::set_sample(const Lock& lock, size_t slot, const Sample& sample) {
  const std::span<const Sample> samples = stored(lock);
  const Sample old = slot < samples.size() ? samples[slot] : Sample();
  if (sample == old || store_.volumes.find(lock, id_) == nullptr) return;
  const SampleUpdate update{id_, static_cast<uint8_t>(slot), sample};
  if (retirement_.is_recorded()) return store_.volumes.restore(lock, update);
  store_.volumes.update(lock, update);
  if (old.is_used()) holds_.push_back({sector_of(old), store_.journal.open_sequence(lock)});
}

std::optional<std::vector<Sample>> FingerprintKeeper::samples() {
  const Lock lock(store_.env.metadata);
  const VolumeRecord* record = store_.volumes.find(lock, id_);
  return record != nullptr ? std::optional(record->evidence.samples) : std::nullopt;
}

Status FingerprintKeeper::replace(const std::vector<Sample>& samples) {
  Lock lock(store_.env.metadata);
  TRY(store_.journal.wait_for_room(lock));
  candidates_.clear();
  store_.volumes.replace_samples(lock, id_, samples);
  return store_.journal.commit(lock);
}

}  // namespace bcache
