#include "engine/volume/growth.h"

namespace bcache {

Status mend_last_sector(Store& store, BackingLink& link, ByteCount old_size) {
  const ByteCount used = old_size % kSectorSize;
  if (!used || link.size() <= old_size) return {};
  const SectorRange last = link.sectors_covering({old_size - used, old_size});
  TRY(store.map.erase_clean(last));
  std::vector<Extent> dirty;
  TRY(store.map.lookup(last, dirty, {.dirty_only = true}));
  if (dirty.empty()) return {};

  ByteVector cached(kSectorSize.value);
  ByteVector sector(kSectorSize.value);
  ExtentRead read{dirty.data(), cached};
  store.reader.read({&read, 1}, false);
  if (!read.succeeded())
    return Error{EIO, "the dirty data at the backing's old end cannot be read"};
  TRY(link.read(last, sector, Urgency::kClient));
  copy_bytes(sector, ConstBytes(cached).first(used.value));
  return sector == cached ? Status() : store.map.write_dirty(last, sector, 0);
}

Status follow_growth(Store& store, BackingLink& link, RangeLocks& writes, bool is_journaled) {
  const ByteCount old_size = link.size();
  const ByteCount size = link.info().size;
  if (size <= old_size) return {};
  if (size > to_bytes(VolumeId::kLongest)) return Error{EFBIG, "the backing is too large to cache"};

  const SectorRange tail{link.whole_sectors().end, link.volume().span().end};
  const RangeLocks::Claim no_writes = writes.lock(tail);
  const RangeLocks::Claim no_writeback = link.lock(tail);
  link.resize(size);
  Status status = is_journaled ? Status() : mend_last_sector(store, link, old_size);
  if (status) {
    const Lock lock(store.env.metadata);
    if (VolumeRecord* record = store.volumes.find(lock, link.volume())) record->resize(size);
  }
  // Before any key lies beyond the size on record.
  if (status) status = store.checkpointer.checkpoint();
  if (!status) link.resize(old_size);
  return status;
}

}  // namespace bcache
