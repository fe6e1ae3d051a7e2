#pragma once

#include "engine/backing/backing_link.h"

namespace bcache {

// A backing with large blocks, as one that takes any whole sectors. Thread-safe.
class SectorBacking final : public Backing {
 public:
  SectorBacking(Runtime& runtime, const Settings& settings, std::shared_ptr<Backing> whole)
      : link_(runtime, settings, std::move(whole), {}, uncounted_) {}

  BackingInfo info() const override {
    BackingInfo info = link_.info();
    info.size = link_.size().round_down(kSectorSize);
    info.preferred_block = std::max(info.preferred_block, info.minimum_block);
    info.minimum_block = kSectorSize;
    return info;
  }
  Status read(ByteCount offset, Bytes data, Urgency urgency) override {
    return link_.read(link_.sectors_covering(ByteRange::at(offset, size_of(data))), data, urgency);
  }
  Status write(ByteCount offset, ConstBytes data, Urgency urgency) override {
    const SectorRange range = link_.sectors_covering(ByteRange::at(offset, size_of(data)));
    const RangeLocks::Claim whole_blocks = link_.lock(range);
    return link_.write(range, data, urgency);
  }
  Status zero(ByteRange range, ZeroFlags flags, Urgency urgency) override {
    const RangeLocks::Claim whole_blocks = link_.lock(link_.sectors_covering(range));
    return link_.zero(link_.sectors_covering(range), flags, urgency);
  }
  Status trim(ByteRange range, Urgency urgency) override {
    return link_.trim(link_.trimmable(link_.sectors_covering(range)), urgency);
  }
  Status flush() override {
    Status flushed = link_.flush();
    if (!flushed) link_.await_rewrites();  // None may bring back later what has been dropped.
    return flushed;
  }
  Result<std::vector<Allocation>> block_status(StatusQuery query, Urgency urgency) override {
    return link_.block_status(query, urgency);
  }
  BackingHealth health() override { return link_.health(); }

 private:
  Counters<VolumeCounter> uncounted_;
  BackingLink link_;
};

}  // namespace bcache
