#include "engine/offline/salvage.h"

#include <fmt/core.h>

#include "engine/backing/backing_link.h"
#include "engine/backing/labelled_backing.h"
#include "engine/base/text.h"
#include "engine/epochs/reserved_part.h"
#include "engine/identity/fingerprint.h"

namespace bcache {
namespace {

Result<VolumeRecord> volume_to_salvage(Survey& survey, const std::optional<std::string>& name) {
  std::vector<VolumeRecord> volumes = survey.store().volumes.all(Lock(survey.store().env.metadata));
  std::erase_if(volumes, std::mem_fn(&VolumeRecord::is_parked));
  if (volumes.empty() && survey.has_unlocated_loss()) {
    return Error{kDamaged, "nothing can be salvaged: " + survey.recovery().lost().back()};
  }
  for (const VolumeRecord& volume : volumes) {
    if (name ? volume.name == *name : volumes.size() == 1) return volume;
  }
  if (name) return Error{ENOENT, fmt::format("the cache has no volume \"{}\"", printable(*name))};
  if (volumes.empty())
    return Error{ENOENT, "the cache has no volume, so there is nothing to salvage"};
  return Error{EINVAL, "the cache has several volumes: choose one with --export"};
}

// Salvaged data must not meet another's, nor have an older epoch replayed over it.
Status check_journal_of(const std::shared_ptr<Backing>& target, const VolumeRecord& volume,
                        Survey& survey) {
  const Environment& env = survey.store().env;
  Counters<VolumeCounter> uncounted;
  const auto found = ReservedPart(env.runtime, env.settings, target, uncounted).read_header();
  if (!found || !*found) return {};
  const JournalHeader& header = **found;
  const bool is_ours = header.disk == volume.backing_uuid &&
                       header.owner == survey.recovery().assembly().superblock.uuid;
  if (is_ours && !header.seal) return {};
  return Error{
      EINVAL,
      fmt::format("the target ends with a journal that {}. Salvage to a copy of its "
                  "first {} bytes, or first overwrite the rest with zeroes",
                  is_ours ? "would be replayed over the data" : "belongs to another disk or cache",
                  header.layout.data_size().value)};
}

// Whether `target` is the volume's backing or a copy of it, by what the cache knows of that.
bool holds_backing(const std::shared_ptr<Backing>& target, const VolumeRecord& volume,
                   Survey& survey) {
  Store& store = survey.store();
  Runtime& runtime = store.env.runtime;
  std::vector<Sample> samples = volume.evidence.samples;
  for (Sample& sample : samples) {
    // An earlier salvage may have written where the cache is dirty.
    std::vector<Extent> dirty;
    const auto sector = SectorRange::at(volume.id.span().begin + sample.offset, Sector(1));
    if (!volume.sectors().contains(sector)) sample = {};
    if (sample.is_used() &&
        (!store.map.lookup(sector, dirty, {.dirty_only = true}) || !dirty.empty())) {
      sample.state = Sample::State::kUnsure;
    }
  }
  Counters<VolumeCounter> uncounted;
  BackingLink link(runtime, store.env.settings, target, volume.id, uncounted);
  const SampleResult found = check_fingerprint(runtime, link, samples);
  return found.read && found.has_match_with_data && !found.contradiction;
}

Result<std::shared_ptr<Backing>> open_target(Survey& survey, const VolumeRecord& volume,
                                             const SalvageRequest& request) {
  const Result<SalvageDestination> opened = request.open_target(volume.size);
  TRY(opened);
  std::shared_ptr<Backing> target = opened->backing;
  bool is_accepted = request.force || opened->is_blank;
  // A target of the volume's own size has no room for a label, whatever the guest wrote there.
  if (volume.kind() == BackingKind::kLabelled && target->info().size > volume.size) {
    if (const auto labelled = LabelledBacking::open(survey.store().env.runtime,
                                                    survey.store().env.settings, target)) {
      if ((*labelled)->as_found().uuid() != volume.backing_uuid)
        return Error{EINVAL, "the target has the label of another backing"};
      target = *labelled;
      is_accepted = true;
    }
  }
  const ByteCount size = target->info().size;
  if (volume.epochs && size > volume.size) TRY(check_journal_of(target, volume, survey));
  if (size < volume.size || (size > volume.size && !request.force)) {
    return Error{EINVAL,
                 fmt::format("the target has {} bytes, but the volume has {}{}", size.value,
                             volume.size.value,
                             size < volume.size
                                 ? ""
                                 : "; if the volume begins where the target does, give --force")};
  }
  if (is_accepted || holds_backing(target, volume, survey)) return target;
  return Error{EEXIST,
               "the target holds data, and is not recognized as the backing or a copy of it. "
               "Nothing was written. Name a new file instead, or give --force to write over it"};
}

// Writes what is readable of a dirty extent, taking each chunk from any copy that has it.
Status salvage_extent(Survey& survey, const Extent& extent, BackingLink& target,
                      ByteCount& written) {
  if (extent.reads_zero()) {
    written += target.bytes_of(extent.range).length();
    return target.zero(extent.range, {.may_trim = extent.kind == ExtentKind::kHole},
                       Urgency::kClient);
  }
  ByteVector data(to_bytes(extent.range.length()).value);
  RangeSet good;
  for (const Pointer& copy : survey.candidates(extent)) {
    RangeSet read;
    read.add(extent.range);
    for (const SectorRange bad : survey.read_copy(extent, copy, data)) read.remove(bad);
    good.add(read);
    if (good.total() == extent.range.length()) break;
  }
  Sector from = extent.range.begin;
  for (const SectorRange part : good.ranges()) {
    survey.note_lost({from, part.begin});
    TRY(target.write(part, slice(ConstBytes(data), extent.range, part), Urgency::kClient));
    written += target.bytes_of(part).length();
    from = part.end;
  }
  survey.note_lost({from, extent.range.end});
  return {};
}

}  // namespace

Result<SalvageReport> salvage_cache(Runtime& runtime, NoteStore& notes,
                                    const std::vector<Device*>& devices,
                                    const SalvageRequest& request) {
  const auto opened = Survey::open(runtime, notes, devices, OutdatedHalf::kRefuse);
  TRY(opened);
  Survey& survey = **opened;
  const Result<VolumeRecord> volume = volume_to_salvage(survey, request.volume);
  TRY(volume);
  const auto backing = open_target(survey, *volume, request);
  TRY(backing);
  Counters<VolumeCounter> unused;
  BackingLink target(runtime, survey.store().env.settings, *backing, volume->id, unused);

  SalvageReport report;
  const ByteCount total = to_bytes(volume->dirty);
  const auto salvage_leaf = [&](Node& /*leaf*/, const std::vector<Extent>& keys) -> Status {
    for (const Extent& key : keys) {
      if (!key.dirty) continue;
      if (request.progress && !request.progress(std::min(report.written, total), total)) {
        return Error{ECANCELED, "the salvage was cancelled"};
      }
      TRY(salvage_extent(survey, key, target, report.written));
    }
    return {};
  };
  for (const SectorRange believed : survey.recovery().believed_dirty().within(volume->sectors())) {
    TRY(survey.for_each_leaf(believed, salvage_leaf));
  }
  TRY(target.flush());
  report.lost = survey.lost_ranges();
  if (survey.has_unlocated_loss()) report.unlocated_losses = survey.recovery().lost();
  return report;
}

}  // namespace bcache
