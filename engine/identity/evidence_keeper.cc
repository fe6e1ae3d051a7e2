#include "engine/identity/evidence_keeper.h"

#include <set>

#include "engine/base/checksum.h"
#include "engine/identity/verdict.h"

namespace bcache {
namespace {

constexpr size_t kNewWitnessesPerFlush = 4;
constexpr int kSectorsTriedPerWrite = 8;
// Without dirty data nothing rests on new witnesses, and logging them would cost each flush of a
// client a commit.
constexpr Duration kLeisurelyPublication = std::chrono::seconds(1);

uint64_t scramble(uint64_t number) {
  return crc64(0, {reinterpret_cast<const uint8_t*>(&number), sizeof number});
}

uint32_t checksum_after(const BackingChange& change, SectorRange sector) {
  return change.kind == BackingChange::Kind::kWrite
             ? Witness::checksum_of(slice(change.data, change.range, sector))
             : Witness::checksum_of_zeroes();
}

bool is_third_value(const Witness& witness, uint32_t checksum) {
  return witness.checksum != witness.next_checksum && !witness.allows(checksum);
}

}  // namespace

// Null for a volume that is detached.
Evidence* EvidenceKeeper::evidence(const Lock& lock) {
  VolumeRecord* record = store_.volumes.find(lock, id_);
  return record != nullptr ? &record->evidence : nullptr;
}

SectorRange EvidenceKeeper::sector_of(const Witness& witness) const {
  return SectorRange::at(id_.span().begin + witness.offset, Sector(witness.is_used() ? 1 : 0));
}

bool EvidenceKeeper::must_log(const Lock& lock, SectorRange range) {
  const Evidence* stored = evidence(lock);
  return stored != nullptr &&
         (stored->stamp || std::ranges::any_of(stored->witnesses, [&](const Witness& witness) {
            return witness.is_used() && range.contains(sector_of(witness));
          }));
}

// A few blocks that are rewritten between flushes may be unsure, so that they cost no flushes.
std::vector<SectorRange> EvidenceKeeper::endangered_by(const BackingChange& change) {
  const Lock lock(store_.env.metadata);
  const VolumeRecord* record = store_.volumes.find(lock, id_);
  if (record == nullptr || !is_known_by_samples(*record) || store_.devices.failed()) return {};
  const auto is_endangered = [&](const Witness& witness) {
    const SectorRange sector = sector_of(witness);
    if (!witness.is_used() || !change.range.contains(sector) ||
        !is_third_value(witness, checksum_after(change, sector)))
      return false;
    // `allow_change` narrows such a one first.
    return std::ranges::none_of(candidates_, [&](const Candidate& each) {
      return each.position == sector.begin && each.is_witness &&
             each.stage == Candidate::Stage::kFlushed;
    });
  };
  if (std::ranges::none_of(record->evidence.witnesses, is_endangered)) return {};

  std::vector<SectorRange> endangered;
  std::set<Sector> unsure_blocks;
  std::set<Sector> sure_blocks_with_data;
  for (const Witness& witness : record->evidence.witnesses) {
    const Sector block = witness.offset.round_down(Extent::kChunk);
    if (is_endangered(witness)) {
      endangered.push_back(sector_of(witness));
      unsure_blocks.insert(block);
    } else if (witness.state == Witness::State::kUnsure) {
      unsure_blocks.insert(block);
    } else if (witness.has_data() && !witness.allows(Witness::checksum_of_zeroes()) &&
               !change.range.overlaps(sector_of(witness))) {
      sure_blocks_with_data.insert(block);
    }
  }
  if (sure_blocks_with_data.size() >= unsure_blocks.size() * kEnoughWithData) return {};
  return endangered;
}

Status EvidenceKeeper::confirm(SectorRange sector, ConstBytes content) {
  Lock lock(store_.env.metadata);
  TRY(store_.journal.wait_for_room(lock));
  const uint32_t found = Witness::checksum_of(content);
  // What another has written must go on contradicting it.
  const auto is_explained = [&](const Witness& witness) {
    return sector_of(witness) == sector &&
           (witness.state == Witness::State::kUnsure || witness.allows(found));
  };
  const Evidence* stored = evidence(lock);
  if (stored != nullptr && std::ranges::any_of(stored->witnesses, is_explained))
    promote(lock, {sector.begin, found, true});
  return {};
}

Result<uint64_t> EvidenceKeeper::before_change(const BackingChange& change) {
  Lock lock(store_.env.metadata);
  // Once a retirement is on record, the next start expects nothing of the evidence.
  const bool is_kept = !retirement_.is_recorded();
  if (is_kept && must_log(lock, change.range)) TRY(store_.journal.wait_for_room(lock));
  if (is_kept) allow_change(lock, change);
  ++changes_;
  ++changes_under_way_;
  if (const Status durable = is_kept ? wait_for_holds(lock, change.range) : Status(); !durable) {
    --changes_under_way_;
    return durable.error();
  }
  return store_.unflushed.failures(lock, id_);
}

void EvidenceKeeper::allow_change(const Lock& lock, const BackingChange& change) {
  const auto is_overwritten = [&](const Candidate& each) {
    return change.range.begin <= each.position && each.position < change.range.end;
  };
  // Else a sector that is written and flushed in turn would soon have too many values.
  for (const Candidate& candidate : candidates_) {
    if (candidate.is_witness && candidate.stage == Candidate::Stage::kFlushed &&
        is_overwritten(candidate)) {
      promote(lock, candidate);
    }
  }
  std::erase_if(candidates_, is_overwritten);

  Evidence* stored = evidence(lock);
  if (stored == nullptr) return;
  if (stored->stamp) {
    store_.volumes.update(lock, StampUpdate{id_, {}});
    holds_.push_back({id_.span(), store_.journal.open_sequence(lock)});
  }
  for (size_t slot = 0; slot < stored->witnesses.size(); ++slot) {
    Witness witness = stored->witnesses[slot];
    const SectorRange sector = sector_of(witness);
    if (!witness.is_used() || !change.range.contains(sector)) continue;
    const uint32_t checksum = checksum_after(change, sector);
    const bool is_trim = change.kind == BackingChange::Kind::kTrim;
    const bool is_third = is_third_value(witness, checksum);
    if (is_trim || is_third) witness.state = Witness::State::kUnsure;
    // Of three values, zeroes are kept: a wiped disk has no data left to outvote a mismatch.
    if (is_third && witness.next_checksum == Witness::checksum_of_zeroes())
      witness.checksum = witness.next_checksum;
    if (!witness.allows(checksum)) witness.next_checksum = checksum;
    set_witness(lock, slot, witness);
  }
}

// Every write since the last flush has the same chance of supplying one of the new witnesses.
void EvidenceKeeper::nominate(const BackingChange& change) {
  const SectorRange fresh = change.fresh.intersect(link_.whole_sectors());
  if (fresh.empty() || !store_.env.runtime.upholds(Rule::kWitnessWrites)) return;
  uint64_t chance = scramble(++writes_since_flush_ + fresh.begin.value);
  if (chance % writes_since_flush_ >= kNewWitnessesPerFlush) return;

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
    return !each.is_witness && each.stage == Candidate::Stage::kWritten;
  };
  if (std::cmp_greater_equal(std::ranges::count_if(candidates_, is_rival), kNewWitnessesPerFlush))
    candidates_.erase(std::ranges::find_if(candidates_, is_rival));
  candidates_.push_back({sector.begin, checksum_after(change, sector)});
}

Status EvidenceKeeper::wait_for_holds(Lock& lock, SectorRange range) {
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

void EvidenceKeeper::after_change(const BackingChange& change, uint64_t ticket, bool succeeded) {
  Lock lock(store_.env.metadata);
  --changes_under_way_;
  const Evidence* stored = evidence(lock);
  // Otherwise there is no telling what the backing has there.
  const bool is_certain = succeeded && ticket == store_.unflushed.failures(lock, id_) &&
                          change.kind != BackingChange::Kind::kTrim;
  if (!is_certain || stored == nullptr || retirement_.is_recorded()) return;
  for (const Witness& witness : stored->witnesses) {
    if (const SectorRange sector = sector_of(witness);
        witness.is_used() && change.range.contains(sector))
      candidates_.push_back({sector.begin, checksum_after(change, sector), true});
  }
  nominate(change);
  if (store_.env.runtime.upholds(Rule::kFlushBeforeWitness)) return;
  for (Candidate& candidate : candidates_) candidate.stage = Candidate::Stage::kFlushed;
  publish(lock);
}

void EvidenceKeeper::before_flush() {
  const Lock lock(store_.env.metadata);
  changes_flushing_ = changes_under_way_ == 0 ? std::optional(changes_) : std::nullopt;
  writes_since_flush_ = 0;
  for (Candidate& candidate : candidates_) {
    if (candidate.stage == Candidate::Stage::kWritten)
      candidate.stage = Candidate::Stage::kFlushing;
  }
}

void EvidenceKeeper::after_flush(bool succeeded) {
  Lock lock(store_.env.metadata);
  if (!succeeded) {
    store_.unflushed.outdate(lock, id_);
    // It may have dropped any write that no earlier flush has covered.
    std::erase_if(candidates_,
                  [](const Candidate& each) { return each.stage != Candidate::Stage::kFlushed; });
    return;
  }
  changes_flushed_ = changes_flushing_;
  for (Candidate& candidate : candidates_) {
    if (candidate.stage == Candidate::Stage::kFlushing)
      candidate.stage = Candidate::Stage::kFlushed;
  }
  const VolumeRecord* record = store_.volumes.find(lock, id_);
  if ((record != nullptr && record->dirty) || store_.env.settings.mode.get() == Mode::kWriteback ||
      candidates_.size() > kWitnessSlots || store_.env.runtime.now() >= next_publication_) {
    publish(lock);
  }
}

void EvidenceKeeper::publish() {
  Lock lock(store_.env.metadata);
  publish(lock);
}

void EvidenceKeeper::publish(Lock& lock) {
  const auto is_flushed = [](const Candidate& each) {
    return each.stage == Candidate::Stage::kFlushed;
  };
  if (std::ranges::none_of(candidates_, is_flushed) || !store_.journal.wait_for_room(lock)) return;
  for (const Candidate& candidate : candidates_) {
    if (is_flushed(candidate)) promote(lock, candidate);
  }
  std::erase_if(candidates_, is_flushed);
  next_publication_ = store_.env.runtime.now() + kLeisurelyPublication;
}

void EvidenceKeeper::promote(const Lock& lock, const Candidate& candidate) {
  const Evidence* stored = evidence(lock);
  if (stored == nullptr) return;
  const std::vector<Witness>& witnesses = stored->witnesses;
  const Witness witness =
      Witness::sure_of(candidate.position - id_.span().begin, candidate.checksum);
  const auto same_sector = std::ranges::find_if(witnesses, [&](const Witness& each) {
    return each.is_used() && each.offset == witness.offset;
  });
  if (same_sector != witnesses.end())
    return set_witness(lock, static_cast<size_t>(same_sector - witnesses.begin()), witness);
  if (candidate.is_witness) return;  // It has lost its slot to a newer one.
  set_witness(lock, next_slot_, witness);
  next_slot_ = next_slot_ + 1 < kWitnessSlots ? next_slot_ + 1 : kSurveySlots;
}

void EvidenceKeeper::set_witness(const Lock& lock, size_t slot, const Witness& witness) {
  const std::vector<Witness>& witnesses = evidence(lock)->witnesses;
  const Witness old = slot < witnesses.size() ? witnesses[slot] : Witness();
  if (witness == old) return;
  store_.volumes.update(lock, WitnessUpdate{id_, static_cast<uint8_t>(slot), witness});
  if (old.is_used()) holds_.push_back({sector_of(old), store_.journal.open_sequence(lock)});
}

EvidenceKeeper::Moment EvidenceKeeper::now() {
  const Lock lock(store_.env.metadata);
  const Evidence* stored = evidence(lock);
  return {stored != nullptr ? stored->stamp : Stamp(), changes_, changes_flushed_ == changes_,
          stored != nullptr && stored->witnesses.empty() && !link_.whole_sectors().empty()};
}

std::vector<Witness> EvidenceKeeper::witnesses() {
  const Lock lock(store_.env.metadata);
  const Evidence* stored = evidence(lock);
  return stored != nullptr ? stored->witnesses : std::vector<Witness>();
}

void EvidenceKeeper::set_stamp(const Stamp& stamp, const Moment& moment) {
  Lock lock(store_.env.metadata);
  if (stamp && store_.journal.wait_for_room(lock) && changes_ == moment.changes &&
      evidence(lock) != nullptr) {
    store_.volumes.update(lock, StampUpdate{id_, stamp});
  }
}

Status EvidenceKeeper::replace(const Evidence& evidence) {
  Lock lock(store_.env.metadata);
  TRY(store_.journal.wait_for_room(lock));
  candidates_.clear();
  store_.volumes.replace_evidence(lock, id_, evidence);
  return store_.journal.commit(lock);
}

}  // namespace bcache
