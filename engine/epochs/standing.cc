#include "engine/epochs/standing.h"

#include <fmt/core.h>

#include "engine/base/text.h"

namespace bcache {
namespace {

bool is_same_disk(const JournalHeader& header, const VolumeRecord* record) {
  return record != nullptr && record->epochs && record->backing_uuid == header.disk;
}

bool has_our_tenure(const JournalHeader& header, const Claimant& claimant) {
  return header.owner == claimant.cache && claimant.record->epochs->tenures.include(header.tenure);
}

bool is_as_we_left_it(const JournalHeader& header, const Claimant& claimant) {
  const VolumeRecord* record = claimant.record;
  if (!is_same_disk(header, record) || !has_our_tenure(header, claimant)) return false;
  const EpochState& state = *record->epochs;
  const uint64_t latest = state.first + (state.may_be_overtaken ? kMostWaitingEpochs - 1 : 0);
  return header.epoch + 1 >= state.first && header.epoch <= latest &&
         (header.is_behind || !record->dirty) && header.layout.data_size() == record->size;
}

bool was_drained_by_us(const JournalHeader& header, const Claimant& claimant) {
  return header.owner == claimant.cache && claimant.cache_was_emptied &&
         !is_same_disk(header, claimant.record);
}

std::string describe_moment(Runtime& runtime, const JournalHeader& header) {
  return moment_with_zone(header.moment, age_of(header.moment, runtime.wall_time()));
}

Error refuse_dirty_data(const std::optional<JournalHeader>& header, const Claimant& claimant) {
  const VolumeRecord& record = *claimant.record;
  const std::string finding =
      !header ? fmt::format(
                    "the backing does not end with its journal: it is another disk, or no "
                    "longer has {} bytes. If you can, put that right, and the data goes out",
                    (record.size + record.epochs->reserved).value)
      : !is_same_disk(*header, &record)
          ? "the backing is another journaled disk. With the right one, the data goes out"
      : header->owner != claimant.cache
          ? fmt::format("the backing has been taken over, and now belongs to {}",
                        describe_owner(*header))
          : "the backing's journal is not as this cache left it, so one of the two is an older "
            "copy. With the newer one, the data goes out";
  return {
      ESTALE,
      fmt::format("the cache's {} of dirty data is refused: {}. To keep a copy of it: `{}`. "
                  "Only to give it up for good, and serve the backing as it is: {}",
                  human_size(std::min(to_bytes(record.dirty), record.size)), finding,
                  salvage_command(claimant.subject), advise("detach --force", claimant.subject))};
}

Error refuse_behind(Runtime& runtime, const JournalHeader& header, const Claimant& claimant) {
  const std::string finding =
      header.owner == claimant.cache
          ? "this cache no longer has its newest data. If no other copy of the cache has it"
          : fmt::format(
                "its newest data is in {}. Start with the cache that has it. Only if that "
                "is lost, and its server has stopped",
                describe_owner(header));
  return {
      ESTALE,
      fmt::format(
          "the backing is behind: {}: bcache-force-run=true takes the disk over, as it was at {}",
          finding, describe_moment(runtime, header)),
      Reason::kBackingBehind};
}

Result<Standing> judge_header(Runtime& runtime, const std::optional<JournalHeader>& header,
                              const Claimant& claimant) {
  if (header && is_as_we_left_it(*header, claimant)) return Standing::kOurs;
  const bool gives_up = claimant.force_run && !claimant.is_read_only && header &&
                        is_same_disk(*header, claimant.record) && header->owner != claimant.cache;
  if (claimant.record != nullptr && claimant.record->dirty && !gives_up)
    return refuse_dirty_data(header, claimant);
  if (!header) return Standing::kFirstUse;
  if (!header->is_behind || was_drained_by_us(*header, claimant)) return Standing::kHandedOver;
  if (claimant.force_run) return Standing::kTakenOver;
  return refuse_behind(runtime, *header, claimant);
}

// Whether the header's epoch is one that the cache still has to finish.
bool is_unfinished(const JournalHeader& header, Standing standing, const Claimant& claimant) {
  return standing == Standing::kOurs && header.epoch >= claimant.record->epochs->first;
}

}  // namespace

bool has_had_another_owner(const std::optional<JournalHeader>& header, const Claimant& claimant) {
  return header && is_same_disk(*header, claimant.record) && !has_our_tenure(*header, claimant);
}

Result<Standing> find_standing(Runtime& runtime, JournaledBacking& backing,
                               const Claimant& claimant) {
  const std::optional<JournalHeader>& header = backing.as_found();
  Result<Standing> standing = judge_header(runtime, header, claimant);
  TRY(standing);
  if (!header) TRY(backing.check_unused());
  if (header && header->seal && !is_unfinished(*header, *standing, claimant))
    TRY(backing.load_sealed_epoch());
  if (header && header->owner != claimant.cache) backing.ownership().expect_rival();
  return standing;
}

EpochState resume_epochs(const JournaledBacking& backing, Standing standing,
                         const Claimant& claimant) {
  const std::optional<JournalHeader>& header = backing.as_found();
  EpochState state = standing == Standing::kOurs ? *claimant.record->epochs : EpochState();
  state.reserved = backing.layout().reserved;
  state.capacity = backing.layout().capacity();
  if (!header) return state;
  // So that the header is still taken for ours if a crash comes before the claim.
  if (was_drained_by_us(*header, claimant)) state.tenures = {header->tenure};

  const bool has_to_finish = header->seal && is_unfinished(*header, standing, claimant);
  if (standing != Standing::kOurs || (!claimant.record->dirty && !has_to_finish)) {
    state.first = header->epoch + 1;
    state.began.clear();
  }
  // A retirement sends epochs from memory, so the cache may never have recorded the last.
  if (header->epoch >= state.end())
    state.began.resize(header->epoch + 1 - state.first, header->moment);
  state.may_be_overtaken = header->epoch > state.first;
  return state;
}

std::string describe_takeover(Runtime& runtime, const JournalHeader& header) {
  return fmt::format("from {}: the disk is as it was at {}, and lacks all later writes",
                     describe_owner(header), describe_moment(runtime, header));
}

}  // namespace bcache
