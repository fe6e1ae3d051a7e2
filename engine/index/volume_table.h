// The volumes' records. Their dirty counts, evidence, traces, runs and epochs are journaled; any
// other change becomes durable with the next checkpoint.
#pragma once

#include <map>

#include "engine/format/manifest.h"
#include "engine/journal/journal.h"

namespace bcache {

class VolumeTable final : public CommitParticipant {
 public:
  explicit VolumeTable(Journal& journal) : journal_(journal) { journal.join(*this); }

  // Null if there is none.
  VolumeRecord* find(const Lock& lock, VolumeId id);
  VolumeRecord* find(const Lock& lock, const std::string& name);
  std::vector<VolumeRecord> all(const Lock& lock) const;
  template <typename Visit>
  void for_each(const Lock& /*lock*/, const Visit& visit) const {
    for (const auto& [id, record] : records_) visit(record);
  }
  // How many share the dirty target: those with a backing and dirty data, and at least one.
  size_t count_dirty(const Lock& lock);
  // Whether anything is on the cache alone, or could be.
  bool holds_only_copies(const Lock& lock) const;

  Result<VolumeId> unused_id(const Lock& lock) const;
  void put(const Lock& lock, VolumeRecord record);
  // While a volume is withdrawn, the index takes no new key for it.
  void withdraw(const Lock& /*lock*/, VolumeId id) { withheld_.insert(id); }
  void readmit(const Lock& /*lock*/, VolumeId id) { withheld_.erase(id); }
  bool admits_keys(const Lock& /*lock*/, VolumeId id) const {
    return (records_.contains(id) && !withheld_.contains(id)) || snapshots_.contains(id);
  }
  // With `reusable`, nothing in memory refers to the id any longer.
  void erase(const Lock& lock, VolumeId id, bool reusable);

  // A snapshot's keys lie under a number that has no record. It stays withdrawn after the end.
  Result<VolumeId> begin_snapshot(const Lock& lock);
  void end_snapshot(const Lock& /*lock*/, VolumeId id) { snapshots_.erase(id); }
  bool is_snapshot(const Lock& /*lock*/, VolumeId id) const { return snapshots_.contains(id); }
  // The data that the keys of each point to.
  const std::map<VolumeId, Sector>& snapshots(const Lock& /*lock*/) const { return snapshots_; }

  // Each changes a volume and logs that, for which the journal must have room.
  template <typename Update>
  void update(const Lock& lock, const Update& change) {
    restore(lock, change);
    journal_.append(lock, change);
  }
  void replace_samples(const Lock& lock, VolumeId id, const std::vector<Sample>& samples);
  void replace_stamp(const Lock& lock, VolumeId id, const Stamp& stamp, const Lease& lease);
  // For recovery; these log nothing.
  void restore(const Lock& lock, const SampleUpdate& change);
  void restore(const Lock& lock, const StampUpdate& change);
  void restore(const Lock& lock, const LeaseUpdate& change);
  void restore(const Lock& lock, const TracesUpdate& change);
  void restore(const Lock& lock, const RunsUpdate& change);
  void restore(const Lock& lock, const EpochUpdate& change);
  // Of all backings but those of the volumes in `untouched`.
  void lapse_evidence(const Lock& lock, const RangeSet& untouched);

  // Before a backing is written, which may be a parked volume's under another name. Takes away
  // whatever would vouch for one without showing the write. True if a checkpoint is needed.
  bool doubt_parked(const Lock& lock);

  void add_key(const Lock& lock, const Extent& extent) { account(lock, extent, true); }
  void remove_key(const Lock& lock, const Extent& extent) { account(lock, extent, false); }

  void contribute(const Lock& lock, Encoder& records) override;
  void contribute_to_stage(const Lock& lock, Encoder& records) override;

 private:
  void account(const Lock& lock, const Extent& extent, bool added);

  Journal& journal_;
  std::map<VolumeId, VolumeRecord> records_;
  std::optional<size_t> dirty_volumes_;  // As last counted, if that still holds.
  std::set<VolumeId> withheld_;
  std::map<VolumeId, Sector> snapshots_;
  std::vector<VolumeId> in_open_entry_;
  size_t staged_ = 0;  // So many of those come first, and have not changed since they were.
};

}  // namespace bcache
