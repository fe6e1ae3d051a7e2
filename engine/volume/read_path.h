// A volume's read path: from the cache what is there, from the backing the rest.
#pragma once

#include <memory_resource>

#include "engine/policy/readahead.h"
#include "engine/policy/widener.h"
#include "engine/store/retirement.h"
#include "engine/volume/hit_readahead.h"
#include "engine/volume/prefetcher.h"

namespace bcache {

// What has been decided about a read.
struct ReadPlan {
  bool fills = false;  // Else it bypasses the cache, as far as it is not there.
  bool is_clients = false;
  uint64_t client = 0;
  Run run;
};

// Thread-safe.
class ReadPath {
 public:
  ReadPath(Environment& env, CacheDevices& devices, ExtentMap& map, Allocator& allocator,
           Appraiser& appraiser, DataReader& reader, Mover& mover, Retirement& retirement,
           BackingLink& link, Filler& filler, Prefetcher& prefetcher,
           Counters<VolumeCounter>& counters);

  // Returns how much had to come from the backing.
  Result<Sector> read(SectorRange range, Bytes out, const ReadPlan& plan);
  // Returns what is not cached, or is clean and could not be read.
  Result<std::vector<SectorRange>> read_cached(SectorRange range, Bytes out, const ReadPlan& plan);
  // As a lookup of dirty extents, of which a retired cache has only those it left behind.
  Result<Sector> find_dirty(SectorRange range, std::vector<Extent>& dirty, size_t limit);
  // How much has lately been fetched around a miss.
  ByteCount usual_margin() const { return widener_.usual_margin(); }
  Job& job() { return hit_readahead_.job(); }

 private:
  bool widens() const;
  SectorRange widen(SectorRange missed);
  Filler::Fill begin_fill(SectorRange missed, SectorRange& wide, const Origin& origin);
  SectorRange gap_around(SectorRange missed, SectorRange window);
  void read_ahead(SectorRange range, const Run& run, bool missed);
  Result<Sector> read_piece(SectorRange range, Bytes out, const ReadPlan& plan);
  Status look_up(SectorRange range, const ReadPlan& plan, std::pmr::vector<Extent>& extents,
                 BucketSighting& sighting);
  Result<Sector> fetch_and_fill(SectorRange missed, SectorRange range, Bytes out,
                                const ReadPlan& plan);

  Environment& env_;
  CacheDevices& devices_;
  ExtentMap& map_;
  Allocator& allocator_;
  Appraiser& appraiser_;
  DataReader& reader_;
  Mover& mover_;
  Retirement& retirement_;
  BackingLink& link_;
  Filler& filler_;
  Prefetcher& prefetcher_;
  Counters<VolumeCounter>& counters_;
  Readahead readahead_;
  Widener widener_;
  HitReadahead hit_readahead_{env_, map_, reader_, mover_};
};

}  // namespace bcache
