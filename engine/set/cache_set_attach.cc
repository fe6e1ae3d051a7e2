// Attaching a backing to a cache set. Every refusal comes before the first write.
#include <fmt/core.h>

#include "engine/base/text.h"
#include "engine/set/binding.h"
#include "engine/set/cache_set.h"

namespace bcache {
namespace {

// Not even `attach --force` gets past this: the dirty data would land beside its place.
Status check_same_kind(const std::optional<VolumeRecord>& record, bool labelled) {
  if (!record || !record->dirty || record->backing_uuid.is_null() != labelled) return {};
  return Error{ESTALE, fmt::format("{} has dirty data for a {} backing: give bcache-backing={}",
                                   describe_volume(record->name), labelled ? "plain" : "labelled",
                                   labelled ? "plain" : "labelled")};
}

bool is_same_file(const BackingIdentity& one, const BackingIdentity& other) {
  if (!one.file || !other.file || one.file->inode != other.file->inode ||
      one.file->birth_ns != other.file->birth_ns) {
    return false;
  }
  // An inode's number alone recurs in other filesystems.
  return one.file->birth_ns != 0 || one.name_digest == other.name_digest;
}

}  // namespace

// The clean volume that cached this file before it was renamed, if any. A dirty one refuses.
Result<std::optional<VolumeId>> CacheSet::former_name(const std::string& name,
                                                      const BackingIdentity& identity) {
  std::optional<std::string> other;
  store().volumes.for_each(Lock(store().env.metadata), [&](const VolumeRecord& volume) {
    if (volume.name != name && is_same_file(volume.identity, identity)) other = volume.name;
  });
  const std::optional<VolumeRecord> record = other ? record_of(*other) : std::nullopt;
  if (!record) return std::optional<VolumeId>();
  if (!record->dirty && !roster_.find(record->name)) return std::optional(record->id);
  return Error{EEXIST,
               fmt::format("this file is {} {}. Serve it that way and detach it first",
                           record->dirty ? "incomplete: its dirty data is cached" : "in use",
                           other->empty() ? "under bcache-exports=single"
                                          : fmt::format("as export \"{}\"", printable(*other)))};
}

Status CacheSet::precheck(const std::string& name, const BackingIdentity& identity) {
  const std::lock_guard turn(administration_);
  const std::optional<VolumeRecord> record = record_of(name);
  TRY(former_name(name, identity));
  if (!record || record->thin) return {};
  TRY(check_same_kind(record, false));
  const bool was_labelled = !record->backing_uuid.is_null();
  return Binding(*recovery_, notes_).judge(*record, identity, nullptr, was_labelled).status();
}

Status CacheSet::precheck_label(const std::string& name, const BackingLabel& label,
                                bool force_run) {
  const std::lock_guard turn(administration_);
  TRY(check_same_kind(record_of(name), true));
  return judge(name, label, force_run).status();
}

Result<LabelVerdict> CacheSet::judge(const std::string& name, const BackingLabel& label,
                                     bool force_run) {
  std::optional<std::string> other_name;
  store().volumes.for_each(Lock(store().env.metadata), [&](const VolumeRecord& volume) {
    if (volume.backing_uuid == label.uuid() && volume.name != name) other_name = volume.name;
  });
  if (other_name) {
    return Error{EEXIST, fmt::format("by its label, this disk is cached already, as export \"{}\": "
                                     "use that name, or detach it",
                                     printable(*other_name))};
  }
  const std::optional<VolumeRecord> record = record_of(name);
  const Superblock superblock = store().superblocks.get();
  const bool was_drained =
      superblock.emptied && !superblock.gave_up_dirty && recovery_->lost().empty();
  return judge_label(label, {superblock.uuid, record ? &*record : nullptr, was_drained, force_run});
}

Result<std::shared_ptr<Volume>> CacheSet::attach(const AttachRequest& request) {
  const std::lock_guard turn(administration_);
  if (roster_.find(request.name))
    return Error{EBUSY, describe_volume(request.name) + " is attached already"};
  const std::optional<VolumeRecord> known = record_of(request.name);
  if (known && known->thin)
    return Error{EEXIST, describe_volume(request.name) + " is a thin volume"};
  BackingIdentity identity = request.identify ? request.identify() : BackingIdentity();
  TRY(check_same_kind(known, request.labelled));
  const Result<std::optional<VolumeId>> former = former_name(request.name, identity);
  TRY(former);

  std::shared_ptr<LabelledBacking> label;
  LabelVerdict verdict =
      known && !known->backing_uuid.is_null() ? LabelVerdict::kAnotherBacking : LabelVerdict::kOurs;
  if (request.labelled) {
    auto opened = LabelledBacking::open(request.backing, recovery_->assembly().superblock.uuid);
    TRY(opened);
    label = std::move(*opened);
    const Result<LabelVerdict> judged = judge(request.name, label->as_found(), request.force_run);
    TRY(judged);
    verdict = *judged;
    identity = {.id = identity.id};  // The label knows better, and moves with the backing.
  }
  const std::shared_ptr<Backing> backing = label ? label : request.backing;
  if (backing->info().size > to_bytes(VolumeId::kLongest))
    return Error{EFBIG, "the backing is too large to cache"};

  Result<VolumeRecord> record = known ? *known : new_record(request.name, backing->info().size);
  TRY(record);
  record->backing_uuid = label ? label->as_found().uuid() : Uuid();
  if (!request.label.empty()) record->label = request.label.substr(0, kLongestName);
  auto link = std::make_unique<BackingLink>(runtime_, settings_, backing, record->id,
                                            memory_of(request.name).counters);

  const bool is_void = known && known->backing_uuid == record->backing_uuid &&
                       (verdict == LabelVerdict::kMovedOn || verdict == LabelVerdict::kForced);
  Binding binding(*recovery_, notes_);
  const Result<std::optional<std::string>> change =
      known && !is_void
          ? binding.judge(*known, identity, link.get(), verdict != LabelVerdict::kOurs)
          : std::optional<std::string>();
  TRY(change);

  TRY(activate());
  if (known && known->dirty && known->backing_uuid != record->backing_uuid)
    TRY(note_dirty_data_given_up());
  if (*former) {
    // What it has cached is about to become untrue.
    TRY(erase_data(**former));
    store().volumes.erase(Lock(store().env.metadata), **former, true);
  }
  if (*change)
    runtime_.log(Severity::kNotice, **change + ": dropping the clean data cached from it");
  if (is_void) {
    runtime_.log(Severity::kNotice,
                 fmt::format("the backing has been used without this cache: invalidating all "
                             "that is cached of it, with {} of dirty data",
                             human_size(to_bytes(known->dirty))));
  }
  record->forced =
      verdict == LabelVerdict::kForced || (record->forced && verdict == LabelVerdict::kOurs);
  if (label && record->forced) label->force();
  if (label && record->dirty && !is_void) label->expect_dirty();
  if (verdict == LabelVerdict::kForced) {
    runtime_.log(Severity::kNotice,
                 "serving a dirty backing without its cache: it is inconsistent");
  }
  Status bound = is_void ? erase_data(record->id) : Status();
  if (bound) bound = binding.bind(*record, identity, *link, is_void || change->has_value());
  // A retired cache binds nothing, and passes requests through.
  if (!bound && (!store().devices.failed() || is_void)) return bound.error();

  // A server that was killed may have left writes in the backing's volatile cache. What we read
  // from there is only as safe as they are.
  if (runtime_.upholds(Rule::kFlushBackingAtAttach) && !link->flush()) {
    store().unflushed.suspect(Lock(store().env.metadata), record->id);
  }
  std::shared_ptr<Volume> volume = make_volume(*record, std::move(link), std::move(label));
  identifiers_[request.name] = request.identify;
  roster_.add(volume);
  return volume;
}

}  // namespace bcache
