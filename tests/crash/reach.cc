#include "tests/crash/reach.h"

#include "tests/crash/inspection.h"

namespace bcache::sim {
namespace {

// Whether one commit added to two buckets of a device, both for new clean data, and filled neither.
bool leaves_several_open(const Inspection::Entry& entry, Store& store) {
  const Lock lock(store.env.metadata);
  std::map<uint32_t, Sector> filled;
  for (const DataRun& run : entry.runs) {
    const Pointer& start = run.pointers[0];
    if (start.bucket.device() != 0 || !store.buckets.is_live(start) ||
        store.buckets.at(lock, start.bucket).record.use != BucketUse::kClean) {
      continue;
    }
    Sector& end = filled[start.bucket.index()];
    end = std::max(end, Sector(start.sector) + run.length);
  }
  return std::ranges::count_if(filled, [&](const auto& bucket) {
           return bucket.second + Extent::kChunk <= store.env.geometry.bucket_sectors();
         }) > 1;
}

}  // namespace

void count_reach(const Remains& remains, Reach& reach) {
  Inspection inspection(remains);
  if (!inspection.is_open()) return;
  Store& store = inspection.store();
  const size_t per_page = node_capacity(store.env.geometry) / BucketRecord::kEncodedSize;
  bool has_later_segment = false;
  bool has_later_page = false;
  inspection.for_each_leaf([&](Node& /*leaf*/, const std::vector<Extent>& keys) {
    for (const Extent& key : keys) {
      for (const Pointer& copy : inspection.survey().candidates(key)) {
        has_later_segment |= Sector(copy.sector) >= store.writer.segment_size();
        has_later_page |= copy.bucket.index() >= per_page;
      }
    }
  });
  if (has_later_segment) ++reach.later_segments;
  if (has_later_page) ++reach.later_pages;
  if (std::ranges::any_of(inspection.journal(), [&](const Inspection::Entry& entry) {
        return leaves_several_open(entry, store);
      })) {
    ++reach.several_open_buckets;
  }
}

}  // namespace bcache::sim
