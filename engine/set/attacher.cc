#include "engine/set/attacher.h"

#include <fmt/core.h>

#include "engine/base/text.h"
#include "engine/set/binding.h"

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
Result<std::optional<VolumeId>> Attacher::former_name(const std::string& name,
                                                      const BackingIdentity& identity) {
  std::optional<std::string> other;
  store_.volumes.for_each(Lock(store_.env.metadata), [&](const VolumeRecord& volume) {
    if (volume.name != name && is_same_file(volume.identity, identity)) other = volume.name;
  });
  const std::optional<VolumeRecord> record = other ? catalog_.record_of(*other) : std::nullopt;
  if (!record) return std::optional<VolumeId>();
  if (!record->dirty && !roster_.find(record->name)) return std::optional(record->id);
  return Error{EEXIST,
               fmt::format("this file is {} {}. Serve it that way and detach it first",
                           record->dirty ? "incomplete: its dirty data is cached" : "in use",
                           other->empty() ? "under bcache-exports=single"
                                          : fmt::format("as export \"{}\"", printable(*other)))};
}

Status Attacher::precheck(const std::string& name, const BackingIdentity& identity) {
  const std::lock_guard turn(administration_.gate);
  const std::optional<VolumeRecord> record = catalog_.record_of(name);
  TRY(former_name(name, identity));
  if (!record || record->thin) return {};
  TRY(check_same_kind(record, false));
  const bool was_labelled = !record->backing_uuid.is_null();
  return Binding(recovery_, notes_).judge(*record, identity, nullptr, was_labelled).status();
}

Status Attacher::precheck_label(const std::string& name, const BackingLabel& label,
                                bool force_run) {
  const std::lock_guard turn(administration_.gate);
  TRY(check_same_kind(catalog_.record_of(name), true));
  return judge(name, label, force_run).status();
}

Result<LabelVerdict> Attacher::judge(const std::string& name, const BackingLabel& label,
                                     bool force_run) {
  std::optional<std::string> other_name;
  store_.volumes.for_each(Lock(store_.env.metadata), [&](const VolumeRecord& volume) {
    if (volume.backing_uuid == label.uuid() && volume.name != name) other_name = volume.name;
  });
  if (other_name) {
    return Error{EEXIST, fmt::format("by its label, this disk is cached already, as export \"{}\": "
                                     "use that name, or detach it",
                                     printable(*other_name))};
  }
  const std::optional<VolumeRecord> record = catalog_.record_of(name);
  const Superblock superblock = store_.superblocks.get();
  const bool was_drained =
      superblock.emptied && !superblock.gave_up_dirty && recovery_.lost().empty();
  return judge_label(label, {superblock.uuid, record ? &*record : nullptr, was_drained, force_run});
}

Result<std::shared_ptr<Volume>> Attacher::attach(const AttachRequest& request) {
  const std::lock_guard turn(administration_.gate);
  if (roster_.find(request.name))
    return Error{EBUSY, describe_volume(request.name) + " is attached already"};
  const std::optional<VolumeRecord> known = catalog_.record_of(request.name);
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
    auto opened = LabelledBacking::open(request.backing, recovery_.assembly().superblock.uuid);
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

  Result<VolumeRecord> record =
      known ? *known : catalog_.new_record(request.name, backing->info().size);
  TRY(record);
  record->backing_uuid = label ? label->as_found().uuid() : Uuid();
  if (!request.label.empty()) record->label = request.label.substr(0, kLongestName);
  auto link = std::make_unique<BackingLink>(store_.env.runtime, store_.env.settings, backing,
                                            record->id, catalog_.session_of(request.name).counters);

  const bool is_void = known && known->backing_uuid == record->backing_uuid &&
                       (verdict == LabelVerdict::kMovedOn || verdict == LabelVerdict::kForced);
  Binding binding(recovery_, notes_);
  const Result<std::optional<std::string>> change =
      known && !is_void
          ? binding.judge(*known, identity, link.get(), verdict != LabelVerdict::kOurs)
          : std::optional<std::string>();
  TRY(change);

  TRY(administration_.activate());
  if (known && known->dirty && known->backing_uuid != record->backing_uuid)
    TRY(catalog_.note_dirty_data_given_up());
  if (*former) {
    // What it has cached is about to become untrue.
    TRY(catalog_.erase_data(**former));
    store_.volumes.erase(Lock(store_.env.metadata), **former, true);
  }
  if (*change)
    store_.env.runtime.log(Severity::kNotice,
                           **change + ": dropping the clean data cached from it");
  if (is_void) {
    store_.env.runtime.log(
        Severity::kNotice,
        fmt::format("the backing has been used without this cache: invalidating all "
                    "that is cached of it, with {} of dirty data",
                    human_size(to_bytes(known->dirty))));
  }
  record->forced =
      verdict == LabelVerdict::kForced || (record->forced && verdict == LabelVerdict::kOurs);
  if (label && record->forced) label->force();
  if (label && record->dirty && !is_void) label->expect_dirty();
  if (verdict == LabelVerdict::kForced) {
    store_.env.runtime.log(Severity::kNotice,
                           "serving a dirty backing without its cache: it is inconsistent");
  }
  Status bound = is_void ? catalog_.erase_data(record->id) : Status();
  if (bound) bound = binding.bind(*record, identity, *link, is_void || change->has_value());
  // A retired cache binds nothing, and passes requests through.
  if (!bound && (!store_.devices.failed() || is_void)) return bound.error();

  // A server that was killed may have left writes in the backing's volatile cache. What we read
  // from there is only as safe as they are.
  if (store_.env.runtime.upholds(Rule::kFlushBackingAtAttach) && !link->flush()) {
    store_.unflushed.suspect(Lock(store_.env.metadata), record->id);
  }
  std::shared_ptr<Volume> volume = catalog_.make_volume(*record, std::move(link), std::move(label));
  identifiers_[request.name] = request.identify;
  roster_.add(volume);
  return volume;
}

Status Attacher::let_go(Volume& volume) {
  Status flushed = volume.upkeep().finish();
  const std::function<BackingIdentity()>& identify = identifiers_[volume.name()];
  const BackingIdentity now = identify ? identify() : BackingIdentity();
  const Lock lock(store_.env.metadata);
  VolumeRecord* record = store_.volumes.find(lock, volume.id());
  // If another file has taken its name meanwhile, the next attach is to notice.
  if (record != nullptr && record->identity.file && now.file &&
      now.file->inode == record->identity.file->inode) {
    record->identity.file->modified_ns = now.file->modified_ns;
    record->identity.file->head_digest = now.file->head_digest;
  }
  return flushed;
}

Status Attacher::release(const std::string& name) {
  const std::lock_guard turn(administration_.gate);
  const std::shared_ptr<Volume> volume = roster_.find(name);
  if (!volume || administration_.stopped) return {};
  // While it is on the roster, a failing cache can still rescue its data.
  Status outcome = retirement_.commit(volume->id());
  roster_.remove(name);
  if (Status released = let_go(*volume); outcome) outcome = std::move(released);
  identifiers_.erase(name);
  volume->detachment().give_up_number();
  store_.checkpointer.checkpoint().ignore();  // Only the file's time is at stake.
  return outcome;
}

Status Attacher::forget_identity(const std::string& name) {
  const std::lock_guard turn(administration_.gate);
  Result<VolumeRecord> record = catalog_.idle_record(name);
  TRY(record);
  TRY(administration_.activate());
  record->accepts_any_backing = !record->thin;
  return catalog_.save(*record);
}

}  // namespace bcache
