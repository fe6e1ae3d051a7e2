// Keeping what a write overwrites for those who still need it: an earlier epoch, until that has
// gone out to a journaled backing, or a snapshot. The keys are copied to their *layer* of the
// index: an epoch's lies beyond the volume's end, and a snapshot's has a number of its own. No data
// is copied.
#pragma once

#include "engine/index/transactions.h"

namespace bcache {

// Makes a dirty write part of an epoch.
struct EpochShare {
  EpochTag tag = 0;
  Sector replaced;  // Is filled in: the data of the same epoch that it has overwritten.
};

// In a snapshot's layer, a key of this kind says that the backing still has the content.
inline constexpr ExtentKind kStillOnBacking = ExtentKind::kHole;

// The same part of another volume's span, or of a snapshot's.
constexpr SectorRange moved_to(VolumeId id, SectorRange range) {
  const Sector offset = range.begin - VolumeId::at(range.begin).span().begin;
  return SectorRange::at(id.span().begin + offset, range.length());
}

// The caller holds the metadata lock, which may be let go meanwhile, and keeps other writes out of
// the range.
class Retention {
 public:
  Retention(Environment& env, BucketTable& table, BTree& tree, VolumeTable& volumes,
            Transactions& transactions)
      : env_(env), table_(table), tree_(tree), volumes_(volumes), transactions_(transactions) {}

  // Prepares `range` for a write of `epoch`.
  Status retain(Lock& lock, SectorRange range, EpochShare& epoch);
  // The same for a first part of `range`, in one transaction. Returns how far it got.
  Result<Sector> retain_some(Lock& lock, SectorRange range, EpochShare& epoch);
  // Likewise for a snapshot that has no key there: gives it a dirty one for every sector.
  Result<Sector> freeze_some(Lock& lock, SectorRange range, VolumeId snapshot);

 private:
  template <typename Find>
  auto find_and_load(Lock& lock, SectorRange range, const Find& find)
      -> Result<decltype(find(std::declval<const Node&>()))>;

  Environment& env_;
  BucketTable& table_;
  BTree& tree_;
  VolumeTable& volumes_;
  Transactions& transactions_;
};

}  // namespace bcache
