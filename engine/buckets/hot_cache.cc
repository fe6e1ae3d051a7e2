#include "engine/buckets/hot_cache.h"

#include <sys/mman.h>

#include <bit>
#include <utility>

namespace bcache {
namespace {

constexpr ByteCount kPageSize = to_bytes(Extent::kChunk);
constexpr size_t kPagesPerSlab = 16;
constexpr ByteCount kSlabSize = kPageSize * kPagesPerSlab;
constexpr ByteCount kSlabCost = kSlabSize + 80_B * kPagesPerSlab;  // With its bookkeeping.
constexpr size_t kNoPage = SIZE_MAX;

// No chunk lies in the header area, so it is never 0.
uint64_t key_of(const Extent& extent, size_t chunk) {
  const Pointer pointer = extent.pointers[0].advanced(Extent::kChunk * chunk);
  return uint64_t{pointer.bucket.value} << 32 | uint64_t{pointer.generation} << 16 | pointer.sector;
}

SectorRange chunk_range(const Extent& extent, size_t chunk) {
  return SectorRange{Extent::kChunk * chunk, Sector(extent.stored)}.first(Extent::kChunk);
}

}  // namespace

void HotShard::Unmap::operator()(uint8_t* slab) const { munmap(slab, kSlabSize.value); }

Bytes HotShard::memory_of(size_t page) const {
  return {slabs_[page / kPagesPerSlab].get() + (kPageSize * (page % kPagesPerSlab)).value,
          kPageSize.value};
}

bool HotShard::read(const Extent& extent, Bytes out) {
  const SectorRange wanted = SectorRange::at(Sector(extent.skip), extent.range.length());
  const Lock lock(mutex_);
  for (size_t chunk = 0; chunk < extent.chunks(); ++chunk) {
    PageIndex::Entry* found = index_.find(key_of(extent, chunk));
    // The checksum tells apart two uses of a bucket whose generation has come round.
    if (found == nullptr || found->checksum != extent.checksums[chunk]) return false;
    if (found->referenced == 0) found->referenced = 1;
    const SectorRange held = chunk_range(extent, chunk);
    const SectorRange part = wanted.intersect(held);
    copy_bytes(slice(out, wanted, part), slice(memory_of(found->page), held, part));
  }
  return true;
}

void HotShard::remember(const Extent& extent, ConstBytes stored, ByteCount limit) {
  const SectorRange whole{Sector(0), Sector(extent.stored)};
  const Lock lock(mutex_);
  shrink_to(lock, limit / kSlabCost);
  const bool is_full = keys_.size() >= limit / kSlabCost * kPagesPerSlab;
  if (is_full && !was_offered_before(lock, key_of(extent, 0))) return;
  index_.fit(keys_.size() + extent.chunks());
  for (size_t chunk = 0; chunk < extent.chunks(); ++chunk) {
    const uint64_t key = key_of(extent, chunk);
    PageIndex::Entry* found = index_.find(key);
    const size_t page = found != nullptr ? found->page : take_page(lock, limit / kSlabCost);
    if (page == kNoPage) return;
    if (found != nullptr) {
      found->checksum = extent.checksums[chunk];
    } else {
      keys_[page] = key;
      index_.insert({key, extent.checksums[chunk], static_cast<uint32_t>(page)});
    }
    copy_bytes(memory_of(page), slice(stored, whole, chunk_range(extent, chunk)));
  }
}

bool HotShard::was_offered_before(const Lock& /*lock*/, uint64_t key) {
  offered_.resize(std::bit_ceil(keys_.size() + 1));
  const uint64_t hash = PageIndex::hash(key);
  const auto trace = static_cast<uint16_t>(hash >> 48);
  return std::exchange(offered_[hash >> 16 & (offered_.size() - 1)], trace) == trace;
}

void HotShard::shrink_to(ByteCount limit) { shrink_to(Lock(mutex_), limit / kSlabCost); }

void HotShard::shrink_to(const Lock& /*lock*/, size_t slabs) {
  if (slabs_.size() <= slabs) return;
  for (; keys_.size() > slabs * kPagesPerSlab; keys_.pop_back()) {
    index_.erase(keys_.back());
  }
  slabs_.resize(slabs);
  index_.fit(keys_.size());
}

size_t HotShard::take_page(const Lock& /*lock*/, size_t most_slabs) {
  if (keys_.size() == slabs_.size() * kPagesPerSlab && slabs_.size() < most_slabs) {
    void* slab = mmap(nullptr, kSlabSize.value, PROT_READ | PROT_WRITE,
                      MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE, -1, 0);
    if (slab != MAP_FAILED) slabs_.emplace_back(static_cast<uint8_t*>(slab));
  }
  if (keys_.size() < slabs_.size() * kPagesPerSlab) {
    keys_.emplace_back();
    return keys_.size() - 1;
  }
  if (keys_.empty()) return kNoPage;
  // The clock algorithm: a page that was read since the hand last came by gets another round.
  for (;;) {
    hand_ = (hand_ + 1) % keys_.size();
    PageIndex::Entry& entry = *index_.find(keys_[hand_]);
    if (entry.referenced == 0) break;
    entry.referenced = 0;
  }
  index_.erase(keys_[hand_]);
  return hand_;
}

}  // namespace bcache
