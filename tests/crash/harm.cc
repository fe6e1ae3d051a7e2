#include "tests/crash/harm.h"

#include "engine/base/checksum.h"
#include "tests/crash/inspection.h"
#include "tests/crash/takeover.h"

namespace bcache::sim {
namespace {

enum class Superblocks { kSound, kStale, kLost };

// Sound if a copy is valid and current, or if all were wiped on purpose.
Superblocks judge_superblocks(const Medium& device) {
  bool has_stale = false;
  bool has_corrupt = false;
  for (const ByteCount offset : kSuperblockOffsets) {
    const ByteRange area = ByteRange::at(offset, kSuperblockArea);
    const bool is_valid = static_cast<bool>(Superblock::decode(device.visible().read(area)));
    const bool is_corrupt = device.is_corrupt(area);
    if (is_valid && !is_corrupt) return Superblocks::kSound;
    has_stale |= is_valid;
    has_corrupt |= is_corrupt;
  }
  if (has_stale) return Superblocks::kStale;
  return has_corrupt ? Superblocks::kLost : Superblocks::kSound;
}

bool is_some_backing_behind(const Remains& remains) {
  for (size_t i = 0; remains.hardware.is_journaled() && i < remains.backings.size(); ++i) {
    if (const auto header = header_of(remains, i); header && header->is_behind) return true;
  }
  return false;
}

class Assessor {
 public:
  Assessor(const Remains& remains, Inspection& inspection)
      : inspection_(inspection),
        geometry_(inspection.superblock().geometry),
        is_some_backing_behind_(is_some_backing_behind(remains)) {
    for (size_t member = 0; member < kMaxDevices; ++member) {
      if (const auto disk = inspection.disk_of(member)) members_[member] = &remains.caches[*disk];
    }
  }

  void assess(Harm& harm) {
    const std::vector<Inspection::Entry> entries = inspection_.journal();
    harm.is_undetectable = !entries.empty() && looks_unfinished(entries.back());
    if (harm.is_undetectable) return;

    bool lacks_metadata = has_lost_entry(entries) || has_lost_table_node();
    inspection_.for_each_leaf([&](Node& leaf, const std::vector<Extent>& keys) {
      for (const Node* node = leaf.parent; node != nullptr; node = node->parent)
        lacks_metadata |= is_lost(node->pointer);
      if (leaf.pointer.has_dirty && is_lost(leaf.pointer)) harm.lost.add(leaf.range);
      for (const Extent& key : keys) add_lost_data(key, harm.lost);
    });
    harm.may_refuse_start = lacks_metadata && inspection_.superblock().may_hold_dirty;
    harm.may_refuse_backing = lacks_metadata && is_some_backing_behind_;
  }

 private:
  bool is_bad(BucketId bucket, ByteCount offset, ByteCount length) const {
    const Medium* device = members_[bucket.device()];
    return device == nullptr || device->is_corrupt(ByteRange::at(offset, length));
  }

  bool is_lost(const NodePointer& node) const {
    return !node.is_null() && std::ranges::all_of(node.slots, [&](const Slot& slot) {
      return is_bad(slot.bucket, slot.offset(geometry_), node.length);
    });
  }

  bool is_lost(const Inspection::Entry& entry) const {
    return std::ranges::none_of(members_, [&](const Medium* device) {
      return device != nullptr &&
             read_ring(device->visible(), geometry_, entry.positions) == entry.bytes;
    });
  }

  // False for a run that only a power cut has kept from arriving.
  bool is_lost(const DataRun& run) {
    bool is_damaged = false;
    for (const Pointer& copy : run.pointers) {
      const ByteRange place = ByteRange::at(copy.offset(geometry_), to_bytes(run.length));
      const Medium* device = members_[copy.bucket.device()];
      if (device == nullptr) continue;
      if (crc32c(inspection_.store().env.data_seed(), device->visible().read(place)) ==
          run.checksum)
        return false;
      is_damaged |= device->is_corrupt(place);
    }
    return is_damaged;
  }

  // A checkpoint or a retirement vouches for the entries up to `committed`.
  bool looks_unfinished(const Inspection::Entry& last) {
    return last.sequence > inspection_.superblock().checkpoint.committed &&
           (is_lost(last) ||
            std::ranges::any_of(last.runs, [&](const DataRun& run) { return is_lost(run); }));
  }

  // An entry's second copy is in the next one.
  bool has_lost_entry(const std::vector<Inspection::Entry>& entries) const {
    for (size_t i = 0; i < entries.size(); ++i) {
      if (is_lost(entries[i]) && (i + 1 == entries.size() || is_lost(entries[i + 1]))) return true;
    }
    return false;
  }

  bool has_lost_table_node() {
    Store& store = inspection_.store();
    return std::ranges::any_of(store.checkpointer.table_nodes(Lock(store.env.metadata)),
                               [&](const auto& node) { return is_lost(node.first); });
  }

  void add_lost_data(const Extent& key, RangeSet& lost) {
    if (!key.dirty || !key.has_data()) return;
    for (const Extent& chunk : key.split_into_chunks()) {
      if (std::ranges::all_of(inspection_.survey().candidates(chunk), [&](const Pointer& copy) {
            return is_bad(copy.bucket, copy.offset(geometry_), to_bytes(Sector(chunk.stored)));
          })) {
        lost.add(chunk.range);
      }
    }
  }

  Inspection& inspection_;
  const Geometry geometry_;
  const bool is_some_backing_behind_;
  std::array<const Medium*, kMaxDevices> members_{};  // Null unless in service.
};

}  // namespace

std::vector<ByteRange> Harm::lost_in(CheckedVolume& volume) const {
  const SectorRange span = volume.unchecked().id().span();
  const Sector length = to_sectors(volume.whole().end.round_up(kSectorSize));
  std::vector<ByteRange> ranges;
  for (const SectorRange range : lost.within(span.first(length))) {
    ranges.push_back(volume.whole().intersect(
        {to_bytes(range.begin - span.begin), to_bytes(range.end - span.begin)}));
  }
  return ranges;
}

Harm assess_harm(const Remains& remains) {
  Harm harm{.is_possible = std::ranges::any_of(remains.caches, &Medium::was_miswritten)};
  if (!harm.is_possible) return harm;
  const auto some_are = [&](Superblocks verdict) {
    return std::ranges::count(remains.caches, verdict, judge_superblocks) != 0;
  };
  harm.is_undetectable = some_are(Superblocks::kStale);
  if (harm.is_undetectable) return harm;

  Inspection inspection(remains);
  if (inspection.is_open()) Assessor(remains, inspection).assess(harm);
  // Without a superblock, nothing says that there is no dirty data. The other half of a mirror is
  // no copy of it once the cache has gone on without that half.
  if (some_are(Superblocks::kLost))
    harm.may_refuse_start |=
        !inspection.is_open() || !inspection.survey().recovery().check_up_to_date();
  return harm;
}

}  // namespace bcache::sim
