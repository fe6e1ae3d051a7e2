// From the devices to a Store that serves requests, in two halves.
//
// `open` only reads: it assembles the devices, loads the checkpoint, and replays the journal and
// the stage in memory. So a start can still be refused, and offline tools can look, with nothing
// changed. `activate` writes: it makes the journal's end safe, drops what a crash or a retirement
// has made untrue, and marks the cache as in use.
#pragma once

#include "engine/io/note_store.h"
#include "engine/journal/replay.h"
#include "engine/store/assembly.h"
#include "engine/store/disowned_notes.h"
#include "engine/store/store.h"

namespace bcache {

// What to do with half a mirror that the other half has gone on without.
enum class OutdatedHalf { kRefuse, kBelieve, kOnlyLook };

struct RecoveryOptions {
  OutdatedHalf outdated_half = OutdatedHalf::kRefuse;
  // For check and salvage: go on past metadata that is lost, and list it.
  bool tolerate_loss = false;
  std::function<void()> on_change = [] {};
};

class Recovery {
 public:
  static Result<std::unique_ptr<Recovery>> open(Runtime& runtime, NoteStore& notes,
                                                const std::vector<Device*>& devices,
                                                const Settings& settings,
                                                const RecoveryOptions& options);

  Store& store() { return *store_; }
  // As the last server left it.
  const Assembly& assembly() const { return assembly_; }
  // Damage that cost nothing, and metadata that is gone.
  const std::vector<std::string>& healed() const { return healed_; }
  const std::vector<std::string>& lost() const { return lost_; }
  // Whether `activate` gives up what may have been dirty data.
  bool gives_up_dirty() const { return !lost_.empty() && assembly_.superblock.may_hold_dirty; }
  // Whether changes may be missing from the index, which cannot say where.
  bool lacks_history() const { return lacks_history_; }
  // Whether the buckets' generations and counts may be wrong.
  bool doubts_buckets() const { return !lost_.empty(); }
  // Of the nodes met so far.
  const RangeSet& unreadable_nodes() const { return unreadable_nodes_; }
  // Whether all that the cache held has been given up. That is done only if none was dirty.
  bool started_empty() const { return started_empty_; }
  bool was_retired() const {
    const Distrust distrust = assembly_.superblock.distrust;
    return has_note_ || distrust == Distrust::kClean || distrust == Distrust::kAsNoted;
  }
  // As `check_up_to_date` found it, where that was no reason to refuse it.
  bool is_outdated() const { return is_outdated_; }
  bool is_believed_by_force() const { return is_believed_by_force_; }
  // Where dirty keys, as replayed, can be believed: before `activate`, not everywhere.
  // Other threads may ask during `activate`, so it leaves the set as it is.
  const RangeSet& believed_dirty() const { return recovered_ ? whole_index_ : believed_dirty_; }
  // The volumes whose evidence, as the devices have it, is still true of their backings.
  const RangeSet& untouched() const { return untouched_; }
  // Turns `bytes`, read from `place` on a device, into what `activate` will leave there: the last
  // commit may have reached only one device of a mirror.
  void complete_last_commit(size_t device, ByteRange place, Bytes bytes) const;

  // Fails for an outdated half. The device cannot know that, so it shows only in the host's notes.
  Status check_up_to_date();

  // The first part of `activate`. What was replayed is durable from here on, still as the last
  // run's.
  Status secure(bool repairing = false);
  // One thread at a time. Does nothing the second time. A cache whose index cannot be put
  // right comes up failed, with only `believed_dirty` to be believed.
  Status activate(bool repairing = false);
  bool is_active() const { return active_; }

 private:
  Recovery(Runtime& runtime, NoteStore& notes, const Settings& settings, RecoveryOptions options,
           Assembly assembly);

  Result<std::optional<ByteVector>> find_note(const std::string& name);
  Status read_retirement_note();
  void weigh_evidence(bool is_current);
  Status find_stage();
  Status load();
  Status replay_stage(Lock& lock);
  void release_last_stage();
  void create_stage(RunId run);
  Status apply(Lock& lock, const JournalRecord& record);
  void start_empty();
  Status drop_untrue_keys();

  Runtime& runtime_;
  NoteStore& notes_;
  const Settings& settings_;
  const RecoveryOptions options_;
  Assembly assembly_;
  DisownedNotes disowned_notes_;

  std::unique_ptr<Store> store_;
  Replay replay_;
  std::unique_ptr<SharedMemory> last_stage_;
  bool has_staged_records_ = false;
  bool is_stage_rejected_ = false;
  bool is_secure_ = false;
  std::vector<std::string> healed_;
  std::vector<std::string> lost_;
  RangeSet doubted_clean_;
  RangeSet believed_dirty_;
  RangeSet whole_index_;  // Filled in before `recovered_` is set.
  RangeSet untouched_;
  bool started_empty_ = false;
  RangeSet unreadable_nodes_;
  bool lacks_history_ = false;
  bool has_note_ = false;
  bool is_outdated_ = false;
  bool is_believed_by_force_ = false;
  bool doubts_evidence_ = false;
  std::atomic<bool> recovered_ = false;  // The index holds nothing untrue any more.
  std::atomic<bool> active_ = false;
};

}  // namespace bcache
