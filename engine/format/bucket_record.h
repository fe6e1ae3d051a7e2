// What is stored of a bucket: in the bucket table's pages, and in the journal when it changes.
#pragma once

#include "engine/base/codec.h"
#include "engine/format/geometry.h"

namespace bcache {

// What a bucket was opened for. Metadata buckets are stored as free: which they are follows from
// the checkpoint's pointers.
enum class BucketUse : uint8_t { kFree, kClean, kCarried, kPinned, kDirty, kThin };

struct BucketRecord {
  static constexpr size_t kEncodedSize = 16;

  uint32_t last_used = 0;  // On the traffic clock; `frequency` backdates it by the bucket's worth.
  uint16_t generation = 0;
  uint16_t oldest_generation = 0;  // No key anywhere points to an earlier one.
  // Sectors that keys point to: all, the dirty, and the clean but pinned.
  uint16_t live = 0;
  uint16_t dirty = 0;
  uint16_t pinned = 0;
  BucketUse use = BucketUse::kFree;

  bool operator==(const BucketRecord&) const = default;
  bool was_opened_for_clean_data() const {
    return use == BucketUse::kClean || use == BucketUse::kCarried;
  }
  bool is_held() const { return dirty != 0 || pinned != 0; }

  void encode(Encoder& out) const {
    out.u32(last_used);
    for (const uint16_t field : {generation, oldest_generation, live, dirty, pinned})
      out.u16(field);
    out.u16(static_cast<uint16_t>(use));
  }

  static BucketRecord decode(Decoder& in, const Geometry& geometry) {
    const BucketRecord record{in.u32(),
                              in.u16(),
                              in.u16(),
                              in.u16(),
                              in.u16(),
                              in.u16(),
                              in.enumerator(BucketUse::kThin)};
    in.require(in.u8() == 0 && record.generation <= geometry.generation_mask() &&
               record.oldest_generation <= geometry.generation_mask() &&
               (record.use != BucketUse::kFree || (record.live == 0 && !record.is_held())));
    return record;
  }
};

}  // namespace bcache
