// The disk that a journaled backing holds: all but the reserved part, and the sealed epoch that has
// yet to be replayed, if there is one. So a takeover can be looked at without writing anything.
#pragma once

#include "engine/epochs/ownership.h"
#include "engine/epochs/sealed_epoch.h"

namespace bcache {

// Thread-safe. If the backing grows, it keeps its size until the journal has been moved:
//
//   1. The header is written at the new end. It gives the disk's former size, and the new slots.
//   2. The old place is zeroed.
//   3. The header drops the former size.
//
// Each step is flushed. Whoever claims the disk after a crash goes on from the header that it
// finds.
class JournaledBacking final : public Backing {
 public:
  struct Options {
    std::optional<ByteCount> reserved;  // These two are as the user has given them.
    std::optional<ByteCount> disk_size;
    Uuid cache;
    std::string host;
    ByteCount known_end;  // Where the cache last saw the backing end; 0 if it has not.
  };

  // Reads the header. A backing without one is taken for new, until `prepare`.
  static Result<std::shared_ptr<JournaledBacking>> open(Runtime& runtime, const Settings& settings,
                                                        std::shared_ptr<Backing> whole,
                                                        Counters<VolumeCounter>& counters,
                                                        const Options& options);

  // Set-up, which only reads. `own` is the cache's record, if the header is as the cache left it.
  Status prepare(const std::optional<EpochState>& own);
  // What the volume's record should have from now on. `own` is likewise.
  EpochState resume_epochs(const VolumeRecord* own) const;

  const Uuid& disk() const { return disk_; }
  JournalLayout layout() const;
  // What the host that offers the disk has cached.
  Profile take_hot_ranges() { return std::move(hot_ranges_); }
  const std::optional<JournalHeader>& as_found() const { return ownership_->as_found(); }
  ReservedPart& part() { return part_; }
  Ownership& ownership() { return *ownership_; }

  bool has_journal_to_move() const;
  // The caller has claimed the disk, and keeps epochs and writes to the disk's last block out.
  // `note_end` is told where the header now is, before the old one goes.
  Status move_journal(const FlushMaker& flusher, const std::function<Status(ByteCount)>& note_end);

  BackingInfo info() const override;
  Status read(ByteCount offset, Bytes data, Urgency urgency) override;
  Status write(ByteCount offset, ConstBytes data, Urgency urgency) override;
  Status zero(ByteRange range, ZeroFlags flags, Urgency urgency) override;
  Status trim(ByteRange range, Urgency urgency) override;
  Status flush() override { return whole_->flush(); }
  Result<std::vector<Allocation>> block_status(StatusQuery query, Urgency urgency) override;
  BackingHealth health() override { return whole_->health(); }
  Result<std::shared_ptr<Backing>> seen_through(std::shared_ptr<Backing> connection) override;

 private:
  JournaledBacking(Runtime& runtime, const Settings& settings, std::shared_ptr<Backing> whole,
                   Counters<VolumeCounter>& counters, Options options)
      : runtime_(runtime),
        settings_(settings),
        options_(std::move(options)),
        whole_(std::move(whole)),
        part_(runtime, settings, whole_, counters) {}

  Result<std::optional<JournalHeader>> find_header();
  Status blank_old_place(const FlushMaker& flusher);
  Result<JournalLayout> choose_layout(const std::optional<JournalHeader>& found);
  Status check_unused();
  Status read(const std::shared_ptr<Backing>& connection, ByteCount offset, Bytes data,
              Urgency urgency);
  Status replay(const FlushMaker& flusher);

  Runtime& runtime_;
  const Settings& settings_;
  const Options options_;
  const std::shared_ptr<Backing> whole_;
  ReservedPart part_;
  Uuid disk_;
  mutable Mutex mutex_;
  JournalLayout layout_;  // Under that, but for set-up.
  std::atomic<ByteCount> size_{};
  Profile hot_ranges_;
  std::optional<Ownership> ownership_;
  std::optional<SealedEpoch> sealed_;
  std::atomic<bool> awaits_replay_ = false;
};

}  // namespace bcache
