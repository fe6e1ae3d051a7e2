#include "engine/gc/mover.h"

namespace bcache {
namespace {

// Small enough that clients' reads do not queue long behind it.
constexpr ByteCount kBatchBytes = 256_KiB;
constexpr size_t kBatchExtents = 8;

}  // namespace

Status Mover::move(std::span<const Extent> extents) {
  Status result;
  ByteCount total;
  for (const Extent& extent : extents) total += to_bytes(extent.range.length());
  const AlignedBuffer buffer(std::min(total, kBatchBytes + to_bytes(Extent::kLongestData)));
  while (!extents.empty()) {
    std::vector<ExtentRead> reads;
    for (ByteCount used; !extents.empty() && used < kBatchBytes && reads.size() < kBatchExtents;
         extents = extents.subspan(1)) {
      reads.push_back(
          {extents.data(), slice(buffer.bytes(), used, to_bytes(extents[0].range.length()))});
      used += size_of(reads.back().out);
    }
    reader_.read(reads, false);
    for (const ExtentRead& read : reads) {
      if (!read.succeeded()) continue;
      Status moved = rewrite(*read.extent, read.out);
      if (!moved && moved.error().code != ENOSPC) return moved;
      if (!moved) result = std::move(moved);
    }
  }
  return result;
}

Status Mover::rewrite(const Extent& extent, ConstBytes data) {
  const DataKind kind = destination(extent);
  TRY(map_.move(extent, data, kind));
  env_.statistics.counters.add(
      kind == DataKind::kCarried ? CacheCounter::kCarriedBytes : CacheCounter::kMovedBytes,
      size_of(data));
  return {};
}

DataKind Mover::destination(const Extent& extent) {
  const Lock lock(env_.metadata);
  const VolumeRecord* volume = volumes_.find(lock, VolumeId::at(extent.range.begin));
  if (extent.dirty && volume == nullptr) return DataKind::kSnapshot;
  if (extent.dirty) return volume->thin ? DataKind::kThin : DataKind::kMovedDirty;
  return volume != nullptr && volume->pins.overlaps(extent.range) ? DataKind::kPinned
                                                                  : DataKind::kCarried;
}

}  // namespace bcache
