#include "engine/format/geometry.h"

#include <fmt/core.h>

#include <bit>

#include "engine/base/text.h"
#include "engine/format/journal_entry.h"

namespace bcache {
namespace {

constexpr ByteCount kDefaultBucket = 512_KiB;
constexpr ByteCount kSmallestBucket = 16_KiB;
constexpr ByteCount kLargestBucket = 16_MiB;  // A bucket's sector counts have 16 bits.
constexpr ByteCount kDefaultNode = 64_KiB;
constexpr ByteCount kLargestNode = 256_KiB;
constexpr uint64_t kMostSlotsPerBucket = 64;
constexpr ByteCount kLargestJournal = 1_GiB;
constexpr ByteCount kLargestDefaultJournal = 64_MiB;
// Fewer leave no room for the reserves, the index and an open bucket of each kind.
constexpr uint64_t kFewestUsableBuckets = 20;

Status check_power_of_two(const char* what, ByteCount value, ByteCount least, ByteCount most) {
  if (std::has_single_bit(value.value) && value >= least && value <= most) return {};
  return Error{EINVAL, fmt::format("a {} of {} is not possible: use a power of two from {} to {}",
                                   what, human_size(value), human_size(least), human_size(most))};
}

Status check_units(const Geometry& geometry) {
  TRY(check_power_of_two("bucket size", geometry.bucket_size, kSmallestBucket, kLargestBucket));
  TRY(check_power_of_two("block size", geometry.block_size, kSectorSize, 4_KiB));
  return check_power_of_two(
      "node size", geometry.node_size,
      std::max(geometry.block_size, geometry.bucket_size / kMostSlotsPerBucket),
      std::min(geometry.bucket_size, kLargestNode));
}

ByteCount smallest_journal(const Geometry& geometry, uint64_t buckets) {
  constexpr uint64_t kTransactions = 8;
  const ByteCount entry = geometry.largest_transaction(buckets * kMaxDevices);
  return (entry.round_up(geometry.block_size) * kTransactions).round_up(geometry.bucket_size);
}

}  // namespace

Result<Geometry> Geometry::plan(const GeometryRequest& request, ByteCount device_size,
                                ByteCount device_block_size) {
  if (device_size < kMinimumCacheSize && !request.node_size) {
    return Error{EINVAL, fmt::format("{} is too small for a cache: it needs at least {}",
                                     human_size(device_size), human_size(kMinimumCacheSize))};
  }
  Geometry geometry;
  geometry.bucket_size = request.bucket_size ? request.bucket_size : kDefaultBucket;
  geometry.block_size = request.block_size ? request.block_size : device_block_size;
  geometry.node_size = request.node_size ? request.node_size
                                         : std::max(std::min(kDefaultNode, geometry.bucket_size),
                                                    geometry.bucket_size / kMostSlotsPerBucket);
  geometry.generation_bits = request.generation_bits != 0 ? request.generation_bits : 16;
  TRY(check_units(geometry));

  const uint64_t buckets = device_size / geometry.bucket_size;
  constexpr uint64_t kJournalShare = 64;
  const ByteCount by_size = std::min(device_size / kJournalShare, kLargestDefaultJournal);
  const ByteCount wanted =
      request.journal_size
          ? std::min(request.journal_size, kLargestJournal * 2)
          : std::max({by_size, geometry.bucket_size * 2, smallest_journal(geometry, buckets)});
  geometry.journal_size = wanted.round_up(geometry.bucket_size);
  TRY(geometry.validate(buckets));
  return geometry;
}

Status Geometry::check_new_size(uint64_t buckets) const {
  if (validate(buckets)) return {};
  const uint64_t fewest = first_bucket() + kFewestUsableBuckets;
  if (buckets < fewest) {
    return Error{EINVAL,
                 fmt::format("{} is too small: this cache needs at least {}",
                             human_size(bucket_size * buckets), human_size(bucket_size * fewest))};
  }
  uint64_t most = fewest;
  for (uint64_t step = BucketId::kIndexLimit; step != 0; step /= 2) {
    if (validate(most + step)) most += step;
  }
  return Error{
      EINVAL,
      fmt::format("{} is too large: with the journal that it was made with, this cache can have "
                  "up to {}. For more, drain it and format a new one",
                  human_size(bucket_size * buckets), human_size(bucket_size * most))};
}

Status Geometry::validate(uint64_t buckets) const {
  TRY(check_units(*this));
  if (generation_bits < 2 || generation_bits > 16) {
    return Error{EINVAL, "generations must have from 2 to 16 bits"};
  }
  if (buckets >= BucketId::kIndexLimit) {
    return Error{EINVAL, fmt::format("{} buckets are too many: use a larger bucket size", buckets)};
  }
  const ByteCount least = smallest_journal(*this, buckets);
  if (journal_size < least || journal_size > kLargestJournal || journal_size % bucket_size) {
    return Error{EINVAL, fmt::format("a journal size of {} is not possible here: use {} to {}",
                                     human_size(journal_size), human_size(least),
                                     human_size(kLargestJournal))};
  }
  const uint64_t needed = first_bucket() + kFewestUsableBuckets;
  if (buckets < needed) {
    return Error{EINVAL,
                 fmt::format("{} is too small for a cache with {} buckets and a {} journal: it "
                             "needs at least {}, or smaller buckets or a smaller journal",
                             human_size(bucket_size * buckets), human_size(bucket_size),
                             human_size(journal_size), human_size(bucket_size * needed))};
  }
  return {};
}

ByteCount Geometry::largest_transaction(uint64_t buckets) const {
  // Each sector of the write may displace an extent with copies in other buckets.
  const uint64_t touched = std::min(buckets, (to_sectors(kAtomicWrite).value + 128) * kMaxDevices);
  return kTransactionKeyBytes + kBucketRecordCost * touched;
}

}  // namespace bcache
