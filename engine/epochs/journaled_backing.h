// The disk that a journaled backing holds: all but the reserved part, and the sealed epoch that has
// yet to be replayed, if there is one. So a takeover can be looked at without writing anything.
#pragma once

#include "engine/epochs/ownership.h"
#include "engine/epochs/sealed_epoch.h"

namespace bcache {

// Thread-safe. It keeps its size if the backing grows.
class JournaledBacking final : public Backing {
 public:
  struct Options {
    std::optional<ByteCount> reserved;  // These two are as the user has given them.
    std::optional<ByteCount> disk_size;
    Uuid cache;
    std::string host;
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
  const JournalLayout& layout() const { return layout_; }
  const std::optional<JournalHeader>& as_found() const { return ownership_->as_found(); }
  ReservedPart& part() { return part_; }
  Ownership& ownership() { return *ownership_; }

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
  JournalLayout layout_;
  std::optional<Ownership> ownership_;
  std::optional<SealedEpoch> sealed_;
  std::atomic<bool> awaits_replay_ = false;
};

}  // namespace bcache
