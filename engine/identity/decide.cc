#include "engine/identity/decide.h"

#include <fmt/core.h>

#include "engine/base/text.h"
#include "engine/identity/owner_notes.h"

namespace bcache {
namespace {

// Why a backing is not, or may not be, as a volume left it.
struct Sign {
  std::string reason;
  bool is_certain = true;
  bool is_by_another_cache = false;
};
using Objection = std::optional<Sign>;

// Owners.

std::optional<OwnerRecord> owner_in_header(const Observation& seen) {
  if (seen.label) return seen.label->owner_record();
  return seen.journal ? std::optional(seen.journal->owner_record()) : std::nullopt;
}

bool has_same_header(const Claimant& us, const Observation& seen) {
  const Uuid disk = seen.label ? seen.label->uuid() : seen.journal ? seen.journal->disk : Uuid();
  return us.volume && !disk.is_null() && us.volume->backing_uuid == disk &&
         us.volume->kind() == seen.kind;
}

bool header_names_our_run(const Claimant& us, const Observation& seen) {
  const std::optional<OwnerRecord> owner = owner_in_header(seen);
  if (!has_same_header(us, seen) || owner->cache != us.cache) return false;
  if (seen.journal) return us.volume->epochs->tenures.include(seen.journal->tenure);
  // Linux calls a disk inconsistent when it has run it without its cache.
  if (seen.label->state() == LabelState::kInconsistent && !us.volume->forced) return false;
  return std::ranges::count(us.volume->traces.label_tokens, owner->run) != 0 || us.is_outdated_half;
}

bool is_header_as_left(const Claimant& us, const Observation& seen) {
  if (!header_names_our_run(us, seen)) return false;
  if (us.is_dirty() && owner_in_header(seen)->state != OwnerState::kIncomplete) return false;
  if (!seen.journal) return true;
  const EpochState& state = *us.volume->epochs;
  return seen.journal->epoch + 1 >= state.first && seen.journal->epoch <= state.latest_sealed() &&
         seen.journal->layout.data_size() >= us.volume->size;
}

// A cache may lose its record of a run that had nothing left to write. The host's note of that run
// stands until the header has been let go, and so tells the header from an older copy of itself.
bool is_header_forgotten(const Claimant& us, const Observation& seen) {
  const std::optional<OwnerRecord> owner = owner_in_header(seen);
  if (!owner || owner->cache != us.cache || us.is_dirty()) return false;
  const bool is_noted = std::ranges::any_of(seen.notes, [&](const OwnerRecord& note) {
    return note.repeats_header && note.cache == us.cache && note.run != 0 &&
           note.state == OwnerState::kIncomplete;
  });
  const bool was_emptied = us.was_emptied && !has_same_header(us, seen);
  return owner->state == OwnerState::kIncomplete ? was_emptied && is_noted
                                                 : was_emptied || is_noted;
}

// Those beside the header that count. A tool that gives dirty data up cannot reach the file, so a
// note that its run is over stands for the removal of its mark.
std::vector<OwnerRecord> records_of(const Observation& seen) {
  std::vector<OwnerRecord> records = seen.notes;
  if (owner_in_header(seen)) std::erase_if(records, std::mem_fn(&OwnerRecord::repeats_header));
  const auto says = [&](const OwnerRecord& record, OwnerState state) {
    return std::ranges::any_of(seen.notes, [&](const OwnerRecord& note) {
      return note.cache == record.cache && note.run == record.run && note.state == state;
    });
  };
  std::erase_if(records, [&](const OwnerRecord& note) {
    return note.state == OwnerState::kComplete && says(note, OwnerState::kIncomplete);
  });
  for (const OwnerRecord& mark : seen.marks) {
    if (says(mark, OwnerState::kIncomplete) || !says(mark, OwnerState::kComplete))
      records.push_back(mark);
  }
  return records;
}

Objection find_later_owner(const Claimant& us, const Observation& seen) {
  const VolumeRecord& volume = *us.volume;
  const auto by = [&](const OwnerRecord& owner) {
    if (owner.repeats_header) return Sign{"it was last seen with another owner"};
    if (owner.cache == us.cache)
      return Sign{"it or this cache is an older copy, since a later run has had it"};
    if (owner.cache.is_null()) return Sign{"it has been used without this cache", true, true};
    return Sign{"it has been taken over by " + owner.describe(), true, true};
  };
  if (has_same_header(us, seen) && !is_header_as_left(us, seen)) return by(*owner_in_header(seen));
  for (const OwnerRecord& record : records_of(seen)) {
    // The last run did not call the backing complete while it had this dirty data.
    const bool is_over = volume.dirty && record.state == OwnerState::kComplete;
    const bool is_further_on =
        is_own(record, us.cache, volume) &&
        ((is_over && record.run == volume.runs.back()) || record.renewals > volume.traces.renewals);
    if (is_news(record, volume) || is_further_on) return by(record);
  }
  if (volume.dirty && volume.traces.has_mark && seen.marks.empty())
    return Sign{"this cache's mark is no longer on it, so another run has had it"};
  return std::nullopt;
}

std::optional<OwnerRecord> find_rival(const Claimant& us, const Observation& seen,
                                      const Decision& decision) {
  std::optional<OwnerRecord> header = owner_in_header(seen);
  const bool is_offered = seen.journal && seen.journal->is_offered && header->cache != us.cache;
  if (header && header->state != OwnerState::kComplete && !is_offered && !decision.is_owner &&
      !decision.is_adopted)
    return header;
  for (const OwnerRecord& record : records_of(seen)) {
    if (record.state != OwnerState::kComplete &&
        !(us.volume && is_own(record, us.cache, *us.volume)))
      return record;
  }
  return std::nullopt;
}

// The disk.

bool has_same_id(const VolumeRecord& volume, const Observation& seen) {
  return !seen.identity.id.empty() && seen.identity.id == volume.identity.id;
}

Objection compare_names(const VolumeRecord& volume, const Observation& seen) {
  const BackingIdentity& then = volume.identity;
  const BackingIdentity& now = seen.identity;
  if (!then.id.empty() && !now.id.empty() && then.id != now.id) {
    return Sign{fmt::format(R"(its bcache-id was "{}" and is now "{}")", printable_name(then.id),
                            printable_name(now.id))};
  }
  if (volume.kind() != seen.kind) return Sign{"it was served as another kind of backing"};
  // A header moves with its disk, so the names count only while that is out of reach.
  if (seen.kind != BackingKind::kPlain && seen.size) return std::nullopt;
  if (then.filters != now.filters)
    return Sign{"the filters below the cache, or their parameters, are not what they were"};
  const bool names_may_differ = then.naming == Naming::kByMedium && now.naming == Naming::kByMedium;
  if (then.address != now.address && !names_may_differ)
    return Sign{"the plugin's parameters name another one"};
  if (then.medium != 0 && now.medium != 0 && then.medium != now.medium)
    return Sign{now.naming == Naming::kLasting ? "it is another file" : "it is another device"};
  if (then.unknown == now.unknown || has_same_id(volume, seen)) return std::nullopt;
  return Sign{
      "a parameter differs that may choose the disk, and no unchanged bcache-id says that it does "
      "not",
      false};
}

StampChange change_of(const VolumeRecord& volume, const Observation& seen) {
  const StampChange change =
      compare_stamp(volume.evidence.stamp, volume.evidence.lease, seen.reading);
  const BackingIdentity& then = volume.identity;
  // A disk with a header may have been copied, or be reached another way.
  const bool has_moved = seen.kind != BackingKind::kPlain &&
                         (then.medium != seen.identity.medium ||
                          (then.medium == 0 && then.address != seen.identity.address));
  return has_moved && change != StampChange::kNone ? StampChange::kUnknown : change;
}

Objection compare_content(const VolumeRecord& volume, const Observation& seen) {
  const StampChange change = change_of(volume, seen);
  if (volume.disputed) return Sign{"something else wrote to it while it was being served"};
  if (change == StampChange::kModified) {
    return Sign{seen.reading.is_validator ? "its server gives a new ETag, time or length"
                                          : "it has been modified since the cache last served it"};
  }
  if (volume.identity.format1) {
    // It knew neither samples nor filters, and its dirty data must still get out.
    if (change == StampChange::kResized) return Sign{"it has been resized", false};
    if (!volume.identity.format1->is_file || seen.size.value_or(volume.size) == volume.size ||
        volume.identity.format1->size != seen.reading.stamp.size)
      return std::nullopt;
    return Sign{"its size is new but its file's is not, so the filters below the cache differ"};
  }
  if (!seen.samples) return std::nullopt;
  if (seen.samples->contradiction) {
    return Sign{fmt::format("its content at offset {} is not as the cache left it",
                            seen.samples->contradiction->value)};
  }
  if (change == StampChange::kResized && !seen.samples->has_match)
    return Sign{"it has been resized, and too little is known of what it held", false};
  if (seen.kind == BackingKind::kPlain && seen.identity.naming == Naming::kPassing &&
      seen.identity.medium == 0 && !seen.samples->has_match_with_data &&
      !has_same_id(volume, seen) && !seen.is_continued)
    return Sign{"the device has no identifier, and none of its data is known", false};
  return std::nullopt;
}

// Why a disk against which nothing speaks cannot keep its clean data; empty if it can.
std::string find_doubt(const VolumeRecord& volume, const Observation& seen) {
  const StampChange change = change_of(volume, seen);
  const ByteCount size = seen.size.value_or(volume.size);
  if (size < volume.size || (size > volume.size && seen.reading.is_validator))
    return fmt::format("its size was {} and is now {} bytes", volume.size.value, size.value);
  if (change == StampChange::kResized && !has_same_id(volume, seen))
    return "its file has been resized, and only a bcache-id can say that it has not been rewritten";
  if (seen.is_continued) return "";
  // A claim that crossed our last write of the header would have left no trace.
  if (seen.journal && seen.journal->is_offered) return "it was on offer to another host";
  if (volume.identity.id.empty() && !seen.identity.id.empty()) return "it had no bcache-id before";
  const Stamp& stamp = volume.evidence.stamp;
  if ((change == StampChange::kNone && stamp.seal != 0) || has_same_id(volume, seen)) return "";
  // Offline, an image is served in the version that was cached.
  if (!seen.size && stamp.seal != 0 && volume.identity.medium == 0) return "";
  if (change == StampChange::kCtime)
    return "its file has a new ctime, as after a chown or a copy that kept the mtime";
  if (seen.identity.has_times) return "its file's times were not recorded after the last write";
  if (seen.kind != BackingKind::kPlain) return "";
  return "nothing vouches for it. To keep the cache from one start to the next, give "
         "bcache-id=NAME "
         "as your word that nothing else writes to the disk";
}

// Refusals.

std::string describe_moment(const Claimant& us, const JournalHeader& header) {
  return moment_with_zone(header.moment, age_of(header.moment, us.now));
}

Error refuse_holder(const Claimant& us, const Observation& seen, const OwnerRecord& holder) {
  const std::string owner = holder.cache == us.cache
                                ? "another copy of this cache, or an earlier state of it"
                                : holder.describe();
  const bool is_journals = seen.journal && seen.journal->owner_record() == holder;
  const std::string message =
      holder.state == OwnerState::kInUse
          ? fmt::format(
                "the backing is in use by {}, or that did not stop cleanly. Stop its server, or "
                "start it and stop it. Only if it is gone for good: bcache-force-run=true takes "
                "the disk over, and no flushed write is lost",
                owner)
      : is_journals
          ? fmt::format(
                "the backing is behind, or in use: its newest data may be in {}. Stop that "
                "cache's server, or start with that cache. Only if that is lost, and its server "
                "has stopped: bcache-force-run=true takes the disk over, as it was at {} or later",
                owner, describe_moment(us, *seen.journal))
          : fmt::format(
                "the backing is incomplete: its newest data may be in {}, and is not in the cache "
                "that was given. Start with that cache (is its filesystem mounted?) and stop it{}. "
                "Only if it is gone for good: bcache-force-run=true serves the backing as it is",
                owner, seen.label ? "; for the kernel's, attach it there and detach" : "");
  return {ESTALE, message, Reason::kBackingBehind};
}

Error refuse_dirty_data(const Claimant& us, const Sign& finding, bool may_be_forced) {
  const VolumeRecord& volume = *us.volume;
  const std::string backing = describe_backing(volume.name);
  const std::string dirty = human_size(std::min(to_bytes(volume.dirty), volume.size));
  std::string message =
      finding.is_certain
          ? fmt::format("{} has changed ({}), so the cache's {} of dirty data is refused", backing,
                        finding.reason, dirty)
          : fmt::format(
                "cannot tell whether {} is the one that the cache's {} of dirty data is for ({})",
                backing, dirty, finding.reason);
  const Serving old{volume.identity.command, volume.identity.id, volume.kind(),
                    volume.identity.is_volatile};
  if (!finding.is_by_another_cache) {
    message += fmt::format(". If the old one is still as it was, drain to that: `{}`",
                           drain_command(us.subject, old));
  }
  message += fmt::format(". To keep a copy of the dirty data: `{}`", salvage_command(us.subject));
  if (may_be_forced) {
    message += ". Only if this is that very disk, and nothing else has written to it: " +
               advise("attach --force", us.subject);
  }
  return {ESTALE,
          message + ". Only to give the data up for good: " + advise("detach --force", us.subject)};
}

Status check_kind_and_size(const Claimant& us, const Observation& seen) {
  // Not even `attach --force` gets past these: the dirty data would land beside its place.
  if (us.is_dirty() && us.volume->kind() != seen.kind) {
    return Error{
        ESTALE,
        fmt::format("the cache has dirty data for {0} as a {1} one: give bcache-backing={1}",
                    describe_backing(us.volume->name), name_of(us.volume->kind()))};
  }
  if (seen.unasked_header) {
    return Error{
        ESTALE,
        fmt::format("the backing has the header of a {0} one: give bcache-backing={0}. Only "
                    "if that header is the disk's own content: bcache-backing=plain",
                    name_of(*seen.unasked_header))};
  }
  // No error page has room for a journal.
  if (!us.volume || !seen.size || seen.kind == BackingKind::kJournaled) return {};
  const VolumeRecord& volume = *us.volume;
  const BackingIdentity& now = seen.identity;
  if (now.medium != 0 || now.address != volume.identity.address || volume.accepts_any_backing ||
      (!now.id.empty() && now.id != volume.identity.id) ||
      !looks_like_error_page(*seen.size, volume.size))
    return {};
  return Error{
      kUnreachable,
      fmt::format("{} has only {} bytes, where it had {}. That looks like an error page, so "
                  "the cache is left as it is. If it is the disk, give a new bcache-id",
                  describe_backing(volume.name), seen.size->value, volume.size.value)};
}

Sign another_header(const VolumeRecord& volume, const Observation& seen) {
  if (!volume.epochs || seen.journal) return {"its header is another disk's"};
  return {
      fmt::format("it does not end with its journal: it is another disk, or no longer has {} bytes",
                  (volume.size + volume.epochs->reserved).value)};
}

// Fills in what becomes of the data of a volume that the cache knows.
Status weigh_data(const Claimant& us, const Observation& seen, Decision& decision) {
  const VolumeRecord& volume = *us.volume;
  Objection objection = compare_names(volume, seen);
  if (!objection && seen.size && seen.kind != BackingKind::kPlain && !has_same_header(us, seen))
    objection = another_header(volume, seen);
  const bool is_another_disk = objection.has_value();
  if (!objection) objection = find_later_owner(us, seen);
  const bool has_passed_on = objection && !is_another_disk;
  if (!objection) objection = compare_content(volume, seen);

  decision.is_same_disk = !objection;
  decision.doubt = objection ? objection->reason : find_doubt(volume, seen);
  if (!objection && seen.samples && !seen.samples->read && (volume.dirty || decision.keeps_clean()))
    return seen.samples->read.error().during(
        "checking that the backing is the one that was cached");
  if (!volume.dirty) return {};

  const bool may_be_forced = !volume.epochs || !seen.size || decision.is_owner;
  const bool is_forced = volume.accepts_any_backing || (has_passed_on && us.is_outdated_half);
  if (objection && !(may_be_forced && is_forced)) {
    decision.drops_dirty = objection->is_by_another_cache && us.force_run && !us.is_read_only;
    if (decision.drops_dirty) return {};
    if (is_another_disk || has_passed_on || !seen.cuts_off_dirty_data)
      return refuse_dirty_data(us, *objection, may_be_forced);
  }
  if (!seen.cuts_off_dirty_data) return {};
  return Error{
      ESTALE,
      fmt::format("{} has shrunk from {} to {} bytes, and the cache has dirty data beyond its "
                  "new end. Restore its size, and if it is then refused as modified, run {}. "
                  "Only to give the data up for good: {}",
                  describe_backing(volume.name), volume.size.value, seen.size->value,
                  advise("attach --force", us.subject), advise("detach --force", us.subject))};
}

}  // namespace

Result<Decision> decide(const Claimant& claimant, const Observation& seen) {
  TRY(check_kind_and_size(claimant, seen));
  Decision decision{.is_owner = is_header_as_left(claimant, seen)};
  decision.is_adopted = !decision.is_owner && is_header_forgotten(claimant, seen);
  if (claimant.volume) TRY(weigh_data(claimant, seen, decision));

  decision.displaced = find_rival(claimant, seen, decision);
  if (!decision.displaced) return decision;
  if (!claimant.force_run) return refuse_holder(claimant, seen, *decision.displaced);
  if (seen.journal && seen.journal->owner_record() == decision.displaced) {
    decision.takeover = fmt::format(
        "from {}: {}", decision.displaced->describe(),
        seen.journal->is_behind
            ? fmt::format("the disk is as it was at {} or later, and may lack the last writes",
                          describe_moment(claimant, *seen.journal))
            : "the disk has all flushed writes");
  }
  return decision;
}

std::optional<OwnerRecord> successor_in_header(const Claimant& claimant, const Observation& seen) {
  const bool has_passed_on =
      has_same_header(claimant, seen) && !header_names_our_run(claimant, seen);
  return has_passed_on && !is_header_forgotten(claimant, seen) ? owner_in_header(seen)
                                                               : std::nullopt;
}

StampChange compare_stamp(const Stamp& then, const Lease& lease, const StampReading& now) {
  using enum StampChange;
  if (!then || !now.stamp) return kUnknown;
  if (now.is_validator) {
    const bool is_repacked = then.size && now.stamp.size && then.size != now.stamp.size;
    if (then.seal == 0) return kUnknown;
    return then.seal == now.stamp.seal && !is_repacked ? kNone : kModified;
  }
  if (then.version != now.stamp.version && !lease.covers(now.modified))
    return then.size == now.stamp.size ? kModified : kResized;
  return then.seal == now.stamp.seal || lease.covers(now.changed) ? kNone : kCtime;
}

std::string_view voucher_of(const VolumeRecord& volume) {
  if (volume.thin) return "";
  if (volume.kind() != BackingKind::kPlain) return "header";
  if (volume.identity.has_times) return "file times";
  if (volume.evidence.stamp.seal != 0)
    return volume.identity.medium != 0 ? "file times" : "HTTP validator";
  return volume.identity.id.empty() ? "nothing" : "bcache-id";
}

std::string describe_backing(const std::string& name) {
  return name.empty() ? "the backing" : "the backing of " + backing_title(name);
}

}  // namespace bcache
