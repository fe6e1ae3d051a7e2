#include "engine/identity/verdict.h"

#include <fmt/core.h>

#include "engine/base/text.h"

namespace bcache {
namespace {

using Difference = std::optional<std::string>;

constexpr const char* kOtherAddress = "the plugin's parameters name another one";
constexpr const char* kModified = "it has been modified since the cache last served it";

bool both_known_and_unequal(uint64_t then, uint64_t now) {
  return then != 0 && now != 0 && then != now;
}

bool has_same_id(const VolumeRecord& record, const Sighting& now) {
  return !now.identity.id.empty() && now.identity.id == record.identity.id;
}

bool has_same_medium(const VolumeRecord& record, const Sighting& now) {
  return now.identity.medium != 0 && now.identity.medium == record.identity.medium;
}

Difference compare_with_format1(const Format1Identity& then, ByteCount size,
                                const Sighting& sighting) {
  const Format1Identity now = sighting.identity.format1.value_or(Format1Identity());
  if (both_known_and_unequal(then.name_digest, now.name_digest)) return kOtherAddress;
  if (!then.file || !now.file) return std::nullopt;
  const bool inodes_last = sighting.identity.medium != 0;
  if (inodes_last &&
      (then.file->inode != now.file->inode || then.file->birth_ns != now.file->birth_ns)) {
    return "it is another file";
  }
  if (then.file->size == now.file->size && sighting.size && *sighting.size != size)
    return "its size is new but its file's is not, so the filters below the cache differ";
  if (!both_known_and_unequal(then.file->modified_ns, now.file->modified_ns)) return std::nullopt;
  const bool was_resized = sighting.was_resized || then.file->size != now.file->size;
  if (was_resized && !both_known_and_unequal(then.file->head_digest, now.file->head_digest))
    return std::nullopt;
  return kModified;
}

Difference compare_names(const VolumeRecord& record, const Sighting& sighting) {
  const BackingIdentity& then = record.identity;
  const BackingIdentity& now = sighting.identity;
  if (then.format1) return compare_with_format1(*then.format1, record.size, sighting);
  if (then.filters != now.filters)
    return "the filters below the cache, or their parameters, are not what they were";
  const bool names_may_differ = then.naming == Naming::kByMedium && now.naming == Naming::kByMedium;
  if (then.address != now.address && !names_may_differ) return kOtherAddress;
  if (both_known_and_unequal(then.medium, now.medium))
    return now.naming == Naming::kLasting ? "it is another file" : "it is another device";
  if (!sighting.was_resized && !sighting.stamp_is_remote &&
      stamp_contradicts(record.evidence.stamp, sighting.stamp))
    return kModified;
  return std::nullopt;
}

Difference find_difference(const VolumeRecord& record, const Sighting& now) {
  const std::string& id = record.identity.id;
  if (!id.empty() && !now.identity.id.empty() && id != now.identity.id) {
    return fmt::format(R"(its bcache-id was "{}" and is now "{}")", printable_name(id),
                       printable_name(now.identity.id));
  }
  if (now.label == Sighting::Label::kOther)
    return "its label or journal, or its having one, is not what it was";
  if (now.label == Sighting::Label::kNone) {
    if (Difference difference = compare_names(record, now)) return difference;
  }
  if (now.was_taken_over) return "another cache has served it by force";
  if (record.disputed) return "something else wrote to it while it was being served";
  if (!now.content || !now.content->contradiction) return std::nullopt;
  return fmt::format("its content at offset {} is not as the cache left it",
                     now.content->contradiction->value);
}

// What keeps a backing in which no difference shows from counting as the same.
Difference find_doubt(const VolumeRecord& record, const Sighting& now) {
  // Format 1 has no more to go by, and its dirty data must still get out.
  if (now.label == Sighting::Label::kOurs || record.identity.format1) return std::nullopt;
  if (record.identity.unknown != now.identity.unknown && !has_same_id(record, now)) {
    return "a parameter differs that may choose the disk, and no unchanged bcache-id says that it "
           "does not";
  }
  // Copying another image over a file shrinks it for a while too.
  if (now.was_resized && now.content && now.content->matches_with_data == 0 &&
      std::ranges::any_of(record.evidence.witnesses, &Witness::has_data)) {
    return "it was cut short, and none of its data is left";
  }
  const Stamp& stamp = record.evidence.stamp;
  if (!now.content || has_same_medium(record, now) || (stamp && stamp.version == now.stamp.version))
    return std::nullopt;
  const Testimony& content = *now.content;
  if (content.matches == 0 || content.is_outvoted()) return "too little is known of what it held";
  if (content.matches_with_data == 0 && now.identity.naming == Naming::kPassing &&
      !has_same_id(record, now)) {
    return "the device has no identifier, and looks blank";
  }
  return std::nullopt;
}

// What costs the same backing its clean data, but not its dirty.
Difference find_lesser_change(const VolumeRecord& record, const Sighting& now) {
  if (now.size && *now.size != record.size)
    return fmt::format("its size was {} and is now {} bytes", record.size.value, now.size->value);
  if (record.identity.id.empty() && !now.identity.id.empty()) return "it had no bcache-id before";
  const auto is_new = [&](RunId run) {
    return std::ranges::count(record.runs, run) + std::ranges::count(record.writers, run) == 0;
  };
  if (std::ranges::any_of(now.writers, is_new)) return "another cache has written to it";
  const std::optional<Format1Identity>& then = record.identity.format1;
  const bool time_moved =
      then && then->file && now.identity.format1 && now.identity.format1->file
          ? both_known_and_unequal(then->file->modified_ns, now.identity.format1->file->modified_ns)
          : both_known_and_unequal(record.evidence.stamp.version, now.stamp.version);
  if (time_moved && now.stamp_is_remote) return "its server gives a new ETag or time";
  if (time_moved && now.label == Sighting::Label::kOurs) return kModified;
  if (time_moved || now.was_resized) return "it has been resized";
  return std::nullopt;
}

}  // namespace

Judgement judge(const VolumeRecord& record, const Sighting& now) {
  if (Difference difference = find_difference(record, now)) return {Verdict::kChanged, *difference};
  if (Difference doubt = find_doubt(record, now)) return {Verdict::kCannotTell, *doubt};
  return {Verdict::kSame, find_lesser_change(record, now).value_or("")};
}

bool is_known_by_samples(const VolumeRecord& record) {
  return !record.thin && record.backing_uuid.is_null() && record.identity.medium == 0;
}

bool stamp_vouches(const Stamp& then, const Stamp& now) { return then.seal != 0 && then == now; }

bool stamp_contradicts(const Stamp& then, const Stamp& now) {
  return both_known_and_unequal(then.version, now.version) && then.size == now.size;
}

std::string describe_backing(const VolumeRecord& record) {
  return record.name.empty()
             ? "the backing"
             : fmt::format("the backing of export \"{}\"", printable_name(record.name));
}

Error refusal_of(const VolumeRecord& record, const Judgement& judgement, const Subject& subject) {
  const std::string backing = describe_backing(record);
  const std::string dirty = human_size(to_bytes(record.dirty));
  const std::string finding =
      judgement.verdict == Verdict::kChanged
          ? fmt::format("{} has changed ({}), and the cache holds {} of dirty data for the old one",
                        backing, judgement.reason, dirty)
          : fmt::format(
                "cannot tell whether {} is the one that the cache holds {} of dirty data "
                "for ({})",
                backing, dirty, judgement.reason);
  const Serving old{record.identity.command, record.identity.id, record.kind(),
                    record.identity.is_volatile};
  return {ESTALE,
          fmt::format(
              "{}. If the old one is still as it was, drain to that: `{}`. To keep a copy of the "
              "dirty data: `{}`. Only if this is that very disk, and nothing else has written to "
              "it: {}. Only to give the data up for good: {}",
              finding, drain_command(subject, old), salvage_command(subject),
              advise("attach --force", subject), advise("detach --force", subject)),
          judgement.verdict == Verdict::kChanged ? Reason::kBackingChanged
                                                 : Reason::kBackingUnrecognized};
}

}  // namespace bcache
