#include "engine/set/binding.h"

#include <fmt/core.h>

#include "engine/base/text.h"

namespace bcache {
namespace {

constexpr uint64_t kSamples = 8;
constexpr size_t kCandidatesPerSample = 32;

std::string title(const VolumeRecord& record) {
  return record.name.empty() ? "the backing"
                             : fmt::format("the backing of export \"{}\"", printable(record.name));
}

// Ties a note to one stop of the volume, so that it excuses no later change.
ByteVector stamp(const VolumeRecord& record) {
  ByteVector bytes;
  Encoder(bytes).u64(record.identity.file ? record.identity.file->modified_ns : 0);
  return bytes;
}

}  // namespace

std::string Binding::resize_note(const VolumeRecord& record) const {
  return fmt::format("{}.{}.resized", recovery_.assembly().superblock.uuid.to_string(),
                     record.id.value);
}

std::optional<std::string> Binding::compare_names(const VolumeRecord& record,
                                                  const BackingIdentity& now) {
  const BackingIdentity& then = record.identity;
  if (!then.id.empty() && !now.id.empty() && then.id != now.id) {
    return fmt::format(R"(its bcache-id was "{}" and is now "{}")", printable(then.id),
                       printable(now.id));
  }
  if (then.name_digest != 0 && now.name_digest != 0 && then.name_digest != now.name_digest) {
    return "the plugin's parameters name another one";
  }
  if (!then.file || !now.file) return std::nullopt;
  if (then.file->inode != now.file->inode || then.file->birth_ns != now.file->birth_ns) {
    return "it is another file";
  }
  if (then.file->modified_ns == 0 || then.file->modified_ns == now.file->modified_ns)
    return std::nullopt;
  // Resizing a file changes its time too, and so does undoing a resize that we refused. Copying
  // another image over it changes how it begins as well.
  const auto refused_resize = notes_.get(resize_note(record));
  const bool was_resized =
      then.file->size != now.file->size || (refused_resize && *refused_resize == stamp(record));
  const bool head_differs = then.file->head_digest != 0 && now.file->head_digest != 0 &&
                            then.file->head_digest != now.file->head_digest;
  if (was_resized && !head_differs) return std::nullopt;
  return "it has been modified since the cache last served it";
}

Status Binding::check_dirty_data_fits(const VolumeRecord& record, ByteCount size) {
  if (size >= record.size || !record.dirty) return {};
  std::vector<Extent> beyond;
  const SectorRange cut_off{record.id.span().begin + to_sectors(size), record.sectors().end};
  TRY(store_.map.lookup(cut_off, beyond, {.dirty_only = true, .limit = 1}));
  if (beyond.empty()) return {};
  // Without it, the way back needs `attach --force`.
  notes_.put(resize_note(record), stamp(record)).ignore();
  return Error{
      ESTALE,
      fmt::format("{} has shrunk from {} to {} bytes, and the cache has dirty data beyond its "
                  "new end. Restore its size, or give the data up with `bcachectl detach --force`",
                  title(record), record.size.value, size.value)};
}

Result<std::optional<std::string>> Binding::compare_sample(const VolumeRecord& record,
                                                           BackingLink& link) {
  // The last sector is left out: its padding may have become data.
  const Sector whole = to_sectors(std::min(record.size, link.size()));
  const SectorRange range = record.id.span().first(whole);
  Sector from = range.begin;
  for (uint64_t sample = 0; sample < kSamples; ++sample) {
    from = std::max(from, range.begin + whole / kSamples * sample);
    std::vector<Extent> candidates;
    // What cannot be read from the cache is no evidence either way.
    if (!store_.map.lookup({from, range.end}, candidates, {.limit = kCandidatesPerSample}))
      continue;
    const auto chosen =
        std::find_if(candidates.begin(), candidates.end(), [&](const Extent& extent) {
          return !extent.dirty && extent.has_data() && recovery_.believes_clean(extent.range) &&
                 !recovery_.awaits_last_commit(extent);
        });
    if (chosen == candidates.end()) continue;
    const Extent extent = chosen->clipped(chosen->range.first(Extent::kChunk));
    from = extent.range.end;

    ByteVector cached(to_bytes(extent.range.length()).value);
    ByteVector stored(cached.size());
    ExtentRead read{&extent, cached};
    store_.reader.read({&read, 1}, false);
    if (!read.succeeded()) continue;
    if (const Status fetched = link.read(extent.range, stored, Urgency::kBackground); !fetched) {
      return fetched.error().during("checking that the backing is the one that was cached");
    }
    if (cached != stored) {
      return std::optional(fmt::format("its content at offset {} differs from the cached copy",
                                       link.bytes_of(extent.range).begin.value));
    }
  }
  return std::optional<std::string>();
}

Result<std::optional<std::string>> Binding::judge(const VolumeRecord& record,
                                                  const BackingIdentity& identity,
                                                  BackingLink* link, bool label_differs) {
  // A file that was served whole has the backing's size.
  const bool was_whole_file = record.identity.file && record.identity.file->size == record.size;
  const ByteCount size = link != nullptr                   ? link->size()
                         : was_whole_file && identity.file ? identity.file->size
                                                           : record.size;
  std::optional<std::string> change = compare_names(record, identity);
  if (label_differs) change = "its label, or its having one, is not what it was";
  if (!change || record.accepts_any_backing) TRY(check_dirty_data_fits(record, size));
  if (!change && link != nullptr) {
    auto sampled = compare_sample(record, *link);
    TRY(sampled);
    change = std::move(*sampled);
  }
  if (change && record.dirty && !record.accepts_any_backing) {
    return Error{
        ESTALE,
        fmt::format(
            "{} has changed ({}), and the cache holds {} of dirty data for the old one. "
            "Start with the old one and drain; or, if it has only been moved or copied, run "
            "`bcachectl attach --force`; or give the data up with `bcachectl detach --force`",
            title(record), *change, human_size(to_bytes(record.dirty)))};
  }
  if (!change && size != record.size) {
    change = fmt::format("its size was {} and is now {} bytes", record.size.value, size.value);
  }
  if (!change && record.identity.id.empty() && !identity.id.empty()) {
    change = "it had no bcache-id before";
  }
  const auto& then = record.identity.file;
  if (!change && then && identity.file && then->modified_ns != 0 &&
      then->modified_ns != identity.file->modified_ns) {
    change = "it has been resized";
  }
  if (change) change = fmt::format("{} has changed ({})", title(record), *change);
  return change;
}

// A dirty last sector was padded with zeroes, where a backing that has grown has data.
Status Binding::mend_last_sector(const VolumeRecord& record, BackingLink& link) {
  const ByteCount used = record.size % kSectorSize;
  if (!used || link.size() <= record.size) return {};
  const SectorRange last{record.sectors().end - Sector(1), record.sectors().end};
  std::vector<Extent> dirty;
  TRY(store_.map.lookup(last, dirty, {.dirty_only = true}));
  if (dirty.empty()) return {};

  ByteVector cached(kSectorSize.value);
  ByteVector sector(kSectorSize.value);
  ExtentRead read{dirty.data(), cached};
  store_.reader.read({&read, 1}, false);
  if (!read.succeeded())
    return Error{EIO, "the dirty data at the backing's old end cannot be read"};
  TRY(link.read(last, sector, Urgency::kClient));
  copy_bytes(sector, ConstBytes(cached).first(used.value));
  return store_.map.write_dirty(last, sector, 0);
}

Status Binding::bind(VolumeRecord record, const BackingIdentity& identity, BackingLink& link,
                     bool drops_clean) {
  if (drops_clean) TRY(store_.map.erase_clean(record.id.span()));
  TRY(mend_last_sector(record, link));
  {
    const Lock lock(store_.env.metadata);
    const VolumeRecord* stored = store_.volumes.find(lock, record.id);
    record.dirty = stored != nullptr ? stored->dirty : Sector();
    record.size = link.size();
    record.accepts_any_backing = false;
    record.pins.remove({record.sectors().end, kWholeIndex.end});
    const std::string known_id = record.identity.id;
    record.identity = identity;
    if (identity.id.empty() && !drops_clean) record.identity.id = known_id;
    // From now on we change it ourselves.
    if (record.identity.file)
      record.identity.file->modified_ns = record.identity.file->head_digest = 0;
    if (stored != nullptr && *stored == record && !drops_clean) return {};
    store_.volumes.put(lock, record);
  }
  TRY(store_.checkpointer.checkpoint());
  notes_.remove(resize_note(record)).ignore();  // It no longer applies anyway.
  return {};
}

}  // namespace bcache
