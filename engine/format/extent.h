// The index's key: a range of one volume, and what the cache knows of it.
//
// The volumes lie end to end in one space of sectors, so (volume, end sector) is one number.
//
// Data is checksummed in 4 KiB chunks, counted from where it was stored. Overwriting part of an
// extent must not cost a read, so a chunk is never recomputed: an extent cut short drops the
// chunks that it no longer needs and remembers how much of the first one to skip.
#pragma once

#include <array>
#include <functional>

#include "engine/base/codec.h"
#include "engine/format/geometry.h"

namespace bcache {

inline constexpr size_t kMaxVolumes = 1024;

struct VolumeId {
  static constexpr unsigned kShift = 54;
  // A sector short of its slot, so that two volumes' extents never touch.
  static constexpr Sector kLongest{(uint64_t{1} << kShift) - 1};
  uint16_t value = 0;

  static constexpr VolumeId at(Sector position) {
    return {static_cast<uint16_t>(position.value >> kShift)};
  }
  constexpr SectorRange span() const {
    return SectorRange::at(Sector(uint64_t{value} << kShift), kLongest);
  }
  constexpr auto operator<=>(const VolumeId&) const = default;
};

inline constexpr SectorRange kWholeIndex{Sector(0), Sector(UINT64_MAX)};

// Good only while its bucket still has this generation.
struct Pointer {
  BucketId bucket;
  uint16_t generation = 0;
  uint16_t sector = 0;  // Within the bucket.

  bool operator==(const Pointer&) const = default;
  Pointer advanced(Sector by) const {
    return {bucket, generation, static_cast<uint16_t>(sector + by.value)};
  }
  ByteCount offset(const Geometry& geometry) const {
    return geometry.offset_of(bucket) + to_bytes(Sector(sector));
  }

  void encode(Encoder& out) const;
  static Pointer decode(Decoder& in);
};

// Where the copies of something are: up to one for each device.
template <typename T>
class Copies {
 public:
  void push_back(const T& copy) { items_.at(size_++) = copy; }
  template <typename Predicate>
  void keep_if(Predicate keep) {
    size_ = static_cast<uint8_t>(std::remove_if(begin(), end(), std::not_fn(keep)) - begin());
  }

  size_t size() const { return size_; }
  bool empty() const { return size_ == 0; }
  T* begin() { return items_.data(); }
  T* end() { return begin() + size_; }
  const T* begin() const { return items_.data(); }
  const T* end() const { return begin() + size_; }
  const T& operator[](size_t index) const { return items_[index]; }
  bool operator==(const Copies& other) const {
    return std::equal(begin(), end(), other.begin(), other.end());
  }

 private:
  std::array<T, kMaxDevices> items_{};
  uint8_t size_ = 0;
};

enum class ExtentKind : uint8_t {
  kErased,  // Hides older keys.
  kData,
  kZero,
  kHole,       // Zero, and need not be allocated on the backing.
  kForgotten,  // Reads as not cached, but an unreadable leaf may still have clean keys for it.
};

// Which epoch of a journaled volume a dirty key belongs to: see epoch_state.h. 0 is none.
using EpochTag = uint16_t;
inline constexpr EpochTag kLastEpochTag = 4095;

struct Extent {
  static constexpr Sector kChunk{8};
  static constexpr size_t kMostChunks = 32;
  static constexpr Sector kLongestData = kChunk * kMostChunks;

  SectorRange range;
  ExtentKind kind = ExtentKind::kErased;
  bool dirty = false;  // The backing lacks it. All of a thin volume is dirty.
  bool pinned = false;
  EpochTag epoch = 0;  // Only while it is dirty.

  // For kData: `stored` sectors lie at each pointer, and `range` begins `skip` sectors in.
  uint8_t skip = 0;
  uint16_t stored = 0;
  Copies<Pointer> pointers;
  std::array<uint32_t, kMostChunks> checksums{};

  static Extent erasure(SectorRange range) { return {.range = range}; }

  bool has_data() const { return kind == ExtentKind::kData; }
  bool reads_zero() const { return kind == ExtentKind::kZero || kind == ExtentKind::kHole; }
  // Whether it says what its range holds.
  bool has_content() const { return has_data() || reads_zero(); }
  size_t chunks() const { return Sector(stored).round_up(kChunk) / kChunk; }

  // Cuts it down to its part of `window`, which it must overlap.
  void clip(SectorRange window);
  Extent clipped(SectorRange window) const;
  // One extent for each chunk, to save what can be saved of a damaged one.
  std::vector<Extent> split_into_chunks() const;
  // Takes in `next`, if that continues it both in the volume and on the devices.
  bool absorb(const Extent& next);
  // Whether `earlier` covers this extent and came of the same write.
  bool is_part_of(const Extent& earlier) const;

  size_t encoded_size() const;
  void encode(Encoder& out) const;
  // Fails the decoder unless the key is consistent, and its pointers lie within a bucket.
  static Extent decode(Decoder& in, const Geometry& geometry);
  // For keys that have passed `decode` or came from `encode`.
  static Extent decode_trusted(const uint8_t* key);
  static Sector decode_begin(const uint8_t* key);
};

// The parts of `range` that none of `extents`, which ascend, covers.
std::vector<SectorRange> gaps_between(std::span<const Extent> extents, SectorRange range);

}  // namespace bcache
