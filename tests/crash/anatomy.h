// Finding the metadata in the image of a sound cache, to damage or to falsify it.
#pragma once

#include <functional>
#include <vector>

#include "tests/support/disk.h"

namespace bcache::sim {

struct Structure {
  // The first four are as in NodeKind.
  enum class Kind { kLeaf, kInterior, kBucketPage, kManifest, kJournalEntry, kSuperblock };

  Kind kind = Kind::kLeaf;
  std::vector<ByteCount> copies;  // Where each starts.
};

// Offers `visit` the content of every set, entry and superblock that a start would use, and stores
// what it makes of them under checksums that hold.
void falsify(Image& cache, const std::function<void(const Structure&, Bytes content)>& visit);

// Journal entries come oldest first.
std::vector<Structure> find_structures(Image cache, Structure::Kind kind);

// Flips a bit in every copy of the first structure of that kind.
void damage_first(Disk& cache, Structure::Kind kind);

// Makes the checksum of a superblock's sector hold.
void seal_superblock(Bytes sector);

}  // namespace bcache::sim
