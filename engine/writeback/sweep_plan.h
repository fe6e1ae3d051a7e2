// Writeback that sweeps over a volume's dirty extents, in ascending order. When enough runs have
// landed, the backing is flushed and they are marked clean. One that fails stays dirty.
#pragma once

#include "engine/writeback/writeback.h"

namespace bcache {

class SweepPlan final : public Writeback {
 public:
  explicit SweepPlan(WritebackContext context) : Writeback(std::move(context), Order::kAny) {}

  Status drain(const Progress& progress) override;

 private:
  struct Sweep {
    uint64_t number = 0;
    TimePoint began;
    uint64_t failures_before = 0;
    bool whole_units_only = false;
    uint32_t least_age = 0;
    Sector counted;  // How far the cost is known.
    bool wrote = false;
    bool abandoned = false;
    Status outcome;
  };
  // The runs that wait for a flush.
  struct Landed {
    std::vector<WrittenRun> runs;
    size_t extents = 0;
    ByteCount bytes;
    TimePoint since;
  };

  Duration prepare(const Pace& pace, const DirtyState& state) override;
  bool should_clean(const Pace& pace) const override;
  Status scan(SectorRange& rest, WriteRuns& runs) override;
  Status send(const WriteRun& run) override;
  Status end_pass() override;
  Status clean() override;
  void begin_sweep(const Pace& pace);
  void abandon_sweep();

  std::optional<Sweep> sweep_;
  Sweep last_;           // The last sweep that went over everything.
  uint64_t sweeps_ = 0;  // Begun.
  bool partial_units_next_ = false;
  bool wrote_no_old_data_ = false;
  bool was_in_vain_ = false;
  Landed unflushed_;
};

}  // namespace bcache
