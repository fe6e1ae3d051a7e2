#include "engine/set/thin_volumes.h"

#include <fmt/core.h>

#include "engine/base/text.h"
#include "engine/io/empty_backing.h"

namespace bcache {
namespace {

constexpr ByteCount kLargestThinVolume{uint64_t{1} << 50};

Status check_thin_size(ByteCount size) {
  if (size && size <= kLargestThinVolume && !(size % kSectorSize)) return {};
  return Error{EINVAL, fmt::format("a thin volume's size is a multiple of 512 bytes, up to {}",
                                   human_size(kLargestThinVolume))};
}

}  // namespace

Status ThinVolumes::create(const std::string& name, ByteCount size) {
  const std::lock_guard turn(administration_.gate);
  TRY(check_thin_size(size));
  if (name.empty()) return Error{EINVAL, "a thin volume needs a name"};
  if (catalog_.record_of(name) || catalog_.is_in_use(name))
    return Error{EEXIST, describe_volume(name) + " exists already"};
  if (store_.env.settings.durability.get() == Durability::kNone) {
    return Error{EINVAL, "a thin volume cannot be kept with durability=none"};
  }
  TRY(catalog_.make_room_for_one());
  Result<VolumeRecord> record = catalog_.new_record(name, size);
  TRY(record);
  record->thin = true;
  TRY(administration_.activate());
  TRY(store_.superblocks.announce_dirty());
  return catalog_.save(*record);
}

Status ThinVolumes::resize(const std::string& name, ByteCount size, bool force) {
  const std::lock_guard turn(administration_.gate);
  TRY(check_thin_size(size));
  Result<VolumeRecord> record = catalog_.idle_record(name);
  TRY(record);
  if (!record->thin)
    return Error{EINVAL, describe_volume(name) + " is not a thin volume: resize its backing"};
  const SectorRange beyond{record->id.span().begin + to_sectors(std::min(size, record->size)),
                           record->id.span().end};
  std::vector<Extent> cut_off;
  TRY(store_.map.lookup(beyond, cut_off, {.limit = 1}));
  if (!cut_off.empty() && !force) {
    return Error{ENOTEMPTY,
                 fmt::format("{} has data beyond {}: trim it first, or give it up with --force",
                             describe_volume(name), human_size(size))};
  }
  TRY(administration_.activate());
  TRY(store_.map.erase_dirty(beyond));
  record->size = size;
  return catalog_.save(*record);
}

bool ThinVolumes::contains(const std::string& name) {
  const std::optional<VolumeRecord> record = catalog_.record_of(name);
  return record && record->thin;
}

Result<std::shared_ptr<Volume>> ThinVolumes::open(const std::string& name) {
  const std::lock_guard turn(administration_.gate);
  const std::optional<VolumeRecord> record = catalog_.record_of(name);
  if (!record || !record->thin)
    return Error{ENOENT, "the cache has no thin " + describe_volume(name)};
  if (std::shared_ptr<Volume> open = roster_.find(name)) return open;
  TRY(administration_.activate());
  auto link = std::make_unique<BackingLink>(store_.env.runtime, store_.env.settings,
                                            std::make_shared<EmptyBacking>(record->size),
                                            record->id, catalog_.session_of(name).counters);
  TRY(link->flush());  // A link reports no holes until then.
  std::shared_ptr<Volume> volume =
      catalog_.make_volume(*record, {std::move(link)}, [this] { return make_room(); });
  roster_.add(volume);
  return volume;
}

// Writes the other volumes back until there is room, and has GC gather it.
bool ThinVolumes::make_room() {
  for (const std::string& other : roster_.names()) {
    if (!store_.env.settings.writeback_running.get()) break;
    roster_.visit(other, [&](Volume& volume) {
      volume.upkeep().write_back_while([&] {
        const bool is_full = store_.allocator.room_to_hold(Lock(store_.env.metadata)) <= 0;
        return is_full && !roster_.is_leaving(volume.name());
      });
    });
  }
  return store_.collector.make_room();
}

}  // namespace bcache
