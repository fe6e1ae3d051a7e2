// Keeping what a write overwrites of earlier epochs, until those have gone out to a journaled
// backing. Such a key is copied to its epoch's layer, beyond the volume's end. No data is copied.
#pragma once

#include "engine/index/transactions.h"

namespace bcache {

// Makes a dirty write part of an epoch.
struct EpochShare {
  EpochTag tag = 0;
  Sector replaced;  // Is filled in: the data of the same epoch that it has overwritten.
};

// The caller holds the metadata lock, which may be let go meanwhile, and keeps other writes out of
// the range.
class Retention {
 public:
  Retention(Environment& env, BucketTable& table, BTree& tree, Transactions& transactions)
      : env_(env), table_(table), tree_(tree), transactions_(transactions) {}

  // Prepares `range` for a write of `epoch`.
  Status retain(Lock& lock, SectorRange range, EpochShare& epoch);
  // The same for a first part of `range`, in one transaction. Returns how far it got.
  Result<Sector> retain_some(Lock& lock, SectorRange range, EpochShare& epoch);

 private:
  Environment& env_;
  BucketTable& table_;
  BTree& tree_;
  Transactions& transactions_;
};

}  // namespace bcache
