// What the cache stores of a journaled volume's epochs. engine/epochs/epochs.h explains them.
//
// Epochs are numbered for ever, and a dirty key carries a short *tag* for its epoch's number. When
// a later epoch overwrites such a key, the key moves to its own epoch's *layer*: another range of
// the volume's part of the index, laid out like the volume itself. It is an ordinary dirty key
// there, so GC, mirrors and recovery need to know nothing of epochs.
#pragma once

#include <vector>

#include "engine/format/extent.h"

namespace bcache {

// No two that are waiting may share a tag.
inline constexpr size_t kMostWaitingEpochs = kLastEpochTag;
inline constexpr uint64_t kLastEpochNumber = uint64_t{1} << 62;
// The volume itself is layer 0, so it must be shorter than this.
inline constexpr Sector kLayerLength{(uint64_t{1} << VolumeId::kShift) / (kLastEpochTag + 1)};

constexpr EpochTag tag_of(uint64_t epoch) {
  return static_cast<EpochTag>(epoch % kLastEpochTag + 1);
}
// `range` is in a volume itself.
constexpr SectorRange into_layer(SectorRange range, EpochTag tag) {
  return SectorRange::at(range.begin + kLayerLength * tag, range.length());
}
// The part of its volume that `range`, in any layer, stands for.
constexpr SectorRange out_of_layer(SectorRange range) {
  return SectorRange::at(VolumeId::at(range.begin).span().begin + range.begin % kLayerLength,
                         range.length());
}

// The tag of the layer that holds `position`; 0 in the volume itself.
constexpr EpochTag layer_at(Sector position) {
  return static_cast<EpochTag>((position - VolumeId::at(position).span().begin) / kLayerLength);
}

// The numbers by which a cache knows a backing's header for its own. 0 is none.
struct Tenures {
  uint64_t current = 0;
  uint64_t next = 0;  // While it is being written, when the header may have either.

  bool operator==(const Tenures&) const = default;
  bool include(uint64_t tenure) const {
    return tenure != 0 && (tenure == current || tenure == next);
  }
};

// The journal's record of a change to an EpochState. Each epoch is the newest in one of them.
struct EpochUpdate {
  VolumeId volume;
  Tenures tenures;
  uint64_t first = 0;
  uint16_t waiting = 0;
  WallTime newest_began;

  void encode(Encoder& out) const;
  static EpochUpdate decode(Decoder& in);
};

struct EpochState {
  ByteCount reserved;  // Of the backing.
  ByteCount capacity;  // The most that an epoch may take of that.
  Tenures tenures;
  uint64_t first = 1;             // The oldest epoch that has not gone out.
  std::vector<WallTime> began;    // When it and each later one took its first write.
  bool may_be_overtaken = false;  // A retirement may have sent later ones, and not recorded that.

  bool operator==(const EpochState&) const = default;
  // The first that has not begun.
  uint64_t end() const { return first + began.size(); }
  bool is_waiting(EpochTag tag) const;
  // The latest epoch that the backing's header can name. Several may go out before the first is
  // recorded as gone, but not the newest, which a copy of this cache may have gone on with.
  // Beyond that, only the tenure tells copies apart.
  uint64_t latest_sealed() const {
    if (may_be_overtaken) return first + kMostWaitingEpochs - 1;
    return began.size() > 2 ? end() - 2 : first;
  }

  EpochUpdate as_update(VolumeId volume) const;
  void restore(const EpochUpdate& update);
  void encode(Encoder& out) const;
  static EpochState decode(Decoder& in);
};

// Fails the decoder on a time that later arithmetic could not take.
WallTime decode_wall_time(Decoder& in);
void encode_wall_time(Encoder& out, WallTime time);

}  // namespace bcache
