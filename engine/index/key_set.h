// A sorted set of extents that do not overlap, kept in their on-disk encoding.
//
// Searching never touches the keys. Their end sectors are in an array of their own, and a set that
// will change no more also gets the last end of each cache line of that array: a search bisects
// those few, which stay in the CPU's cache, and then scans one line.
#pragma once

#include <memory>
#include <vector>

#include "engine/format/extent.h"

namespace bcache {

class KeySet {
 public:
  size_t size() const { return ends_.size(); }
  bool empty() const { return ends_.empty(); }
  Extent at(size_t index) const { return Extent::decode_trusted(&keys_[offsets_[index]]); }
  Sector begin_of(size_t index) const { return Extent::decode_begin(&keys_[offsets_[index]]); }
  // The first key that ends after `position`, or `size()`.
  size_t search(Sector position) const;

  // Cuts away whatever it overlaps. Not for a set that a builder made.
  void insert(const Extent& extent);

  bool has_dirty() const { return has_dirty_; }
  // Of a set that a builder made, the payload of a set on disk. Otherwise dead keys are in it too.
  ConstBytes encoded() const { return keys_; }
  ByteCount memory() const;

  // The keys must ascend, and lie within `bounds`.
  static Result<KeySet> parse(ConstBytes payload, SectorRange bounds, const Geometry& geometry);

 private:
  friend class KeySetBuilder;
  uint32_t store(const Extent& extent);
  void seal();

  ByteVector keys_;
  std::vector<uint32_t> offsets_;
  std::vector<Sector> ends_;
  std::vector<Sector> line_ends_;
  bool has_dirty_ = false;
};

using SharedKeySet = std::shared_ptr<const KeySet>;

// Takes extents in ascending order, and merges those that continue one another.
class KeySetBuilder {
 public:
  void add(const Extent& extent);
  // Nearly: the last key is not counted.
  size_t encoded_size() const { return set_.keys_.size(); }
  ByteCount memory() const { return set_.memory(); }
  SharedKeySet finish();

 private:
  void flush();

  KeySet set_;
  Extent last_;
};

// Calls `visit` in ascending order with what `layers`, newest first, say of `range`: each sector
// is told by the newest layer that has a key for it. Extents come clipped; erasures come too.
// Stops, and returns false, when `visit` returns false.
template <typename Visit>
bool overlay(std::span<const KeySet* const> layers, SectorRange range, const Visit& visit) {
  if (layers.empty()) return true;
  const KeySet& newest = *layers.front();
  for (size_t index = newest.search(range.begin); index < newest.size(); ++index) {
    if (newest.begin_of(index) >= range.end) break;
    Extent extent = newest.at(index);
    if (extent.range.begin > range.begin &&
        !overlay(layers.subspan(1), {range.begin, extent.range.begin}, visit)) {
      return false;
    }
    extent.clip(range);
    range.begin = extent.range.end;
    if (!visit(extent)) return false;
    if (range.empty()) return true;
  }
  return overlay(layers.subspan(1), range, visit);
}

// One set that says what `layers` say. Erasures are needed only where older sets remain.
enum class Erasures { kKeep, kDrop };
SharedKeySet merge(std::span<const KeySet* const> layers, Erasures erasures);

}  // namespace bcache
