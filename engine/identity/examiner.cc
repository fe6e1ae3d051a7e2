#include "engine/identity/examiner.h"

#include <fmt/core.h>

#include "engine/format/notes.h"
#include "engine/identity/clean_samples.h"
#include "engine/identity/witnesses.h"

namespace bcache {
namespace {

// Of each kind, where the stamp has all but settled the matter.
constexpr size_t kReadsAtAGlance = 4;
// If one block in sixteen has changed, fewer than one start in ten million misses that.
constexpr size_t kCleanSamples = 256;
// So many are read however slow the backing is, and the rest only while the patience lasts.
constexpr size_t kFewestCleanSamples = 8;
constexpr Duration kExaminerPatience = std::chrono::seconds(2);

}  // namespace

std::string Examiner::shrink_note(const VolumeRecord& record) const {
  return volume_note_name(recovery_.assembly().superblock.uuid, record, "resized");
}

// Undoing a shrink that we refused moves the file's time, and leaves its end blank.
std::optional<ByteCount> Examiner::size_when_refused(const VolumeRecord& record) {
  const auto note = notes_.get(shrink_note(record));
  if (!note || !*note) return std::nullopt;
  // Format 1's note has no size.
  return record.identity.format1 ? record.size : ByteCount(Decoder(**note).u64());
}

Status Examiner::check_dirty_data_fits(const VolumeRecord& record, ByteCount size) {
  if (size >= record.size || !record.dirty) return {};
  std::vector<Extent> beyond;
  const SectorRange cut_off{record.id.span().begin + to_sectors(size), record.sectors().end};
  TRY(store_.map.lookup(cut_off, beyond, {.dirty_only = true, .limit = 1}));
  if (beyond.empty()) return {};
  ByteVector content;
  Encoder(content).u64(std::min(size, size_when_refused(record).value_or(size)).value);
  const bool noted = static_cast<bool>(notes_.put(shrink_note(record), content));
  const Subject subject = store_.devices.subject(record.name);
  return Error{ESTALE,
               fmt::format("{} has shrunk from {} to {} bytes, and the cache has dirty data beyond "
                           "its new end. Restore its size{}. Only to give the data up for good: {}",
                           describe_backing(record), record.size.value, size.value,
                           noted ? "" : ", then run " + advise("attach --force", subject),
                           advise("detach --force", subject))};
}

Result<std::vector<Witness>> Examiner::read_content(const VolumeRecord& record, Sighting& now,
                                                    BackingLink& link,
                                                    std::optional<ByteCount> shrunk_to) {
  Runtime& runtime = store_.env.runtime;
  const bool glances = stamp_vouches(record.evidence.stamp, now.stamp);
  // A short last sector is left out: its padding may have become data.
  const Sector limit = to_sectors(std::min(record.size, link.size()));
  const Sector intact = std::min(limit, to_sectors(shrunk_to.value_or(record.size)));
  std::vector<Witness> witnesses = record.evidence.witnesses;
  for (Witness& witness : witnesses) {
    if (witness.offset >= intact && witness.is_used())
      witness.next_checksum = Witness::checksum_of_zeroes();
    if (witness.offset >= limit) witness = {};
  }
  std::vector<Probe> probes = plan_witness_probes(witnesses, record.id);
  if (glances) probes.resize(std::min(probes.size(), kReadsAtAGlance));
  const size_t of_witnesses = probes.size();

  std::vector<Extent> samples =
      choose_clean_samples(runtime, store_.map, record.id.span().first(intact),
                           glances ? kReadsAtAGlance : kCleanSamples);
  std::erase_if(samples, [&](const Extent& each) { return !recovery_.believes_clean(each.range); });
  for (const Extent& sample : samples) probes.push_back({sample.range});

  const Ungated meanwhile(gate_);
  const Status read =
      read_probes(runtime, link, probes, of_witnesses + kFewestCleanSamples, kExaminerPatience);
  if (!read && !glances)
    return read.error().during("checking that the backing is the one that was cached");
  Testimony& testimony = now.content.emplace();
  for (size_t i = 0; i < samples.size(); ++i) {
    compare_with_clean(samples[i], store_.env.data_seed(), probes[of_witnesses + i], testimony);
  }
  return hear_witnesses(std::move(witnesses), record.id, probes, testimony);
}

Result<Examination> Examiner::examine(const VolumeRecord& record, Sighting now, BackingLink* link) {
  const bool is_same_address = now.identity.medium == 0 &&
                               (now.identity.id.empty() || now.identity.id == record.identity.id) &&
                               now.identity.address == record.identity.address;
  if (link != nullptr && is_same_address && !record.accepts_any_backing &&
      looks_like_error_page(link->size(), record.size)) {
    return Error{
        kUnreachable,
        fmt::format("{} has only {} bytes, where it had {}. That looks like an error page, "
                    "so the cache is left as it is. If "
                    "it is the disk, give a new bcache-id",
                    describe_backing(record), link->size().value, record.size.value)};
  }
  const std::optional<ByteCount> shrunk_to = size_when_refused(record);
  now.was_resized = shrunk_to.has_value();
  if (link != nullptr) now.size = link->size();
  Examination examination{judge(record, now)};
  const auto is_same = [&] { return examination.judgement.verdict == Verdict::kSame; };
  if (now.size && (is_same() || record.accepts_any_backing))
    TRY(check_dirty_data_fits(record, *now.size));

  // Once a clean volume has lost its data, a new survey is all that is left to do.
  const bool matters = record.dirty || !examination.judgement.drops_clean();
  if (is_same() && link != nullptr && matters) {
    Result<std::vector<Witness>> witnesses = read_content(record, now, *link, shrunk_to);
    TRY(witnesses);
    examination.judgement = judge(record, now);
    if (is_same()) examination.witnesses = std::move(*witnesses);
  }
  if (!is_same() && record.dirty && !record.accepts_any_backing) {
    return refusal_of(record, examination.judgement, store_.devices.subject(record.name));
  }
  return examination;
}

void Examiner::close_case(const VolumeRecord& record) {
  // If this fails, the note names a run that is no longer the last, and so excuses nothing.
  notes_.remove(shrink_note(record)).ignore();
}

}  // namespace bcache
