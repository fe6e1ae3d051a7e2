#pragma once

#include "engine/io/backing.h"
#include "tests/support/disk.h"

namespace bcache::sim {

// A backing in memory. A request that breaks Backing's contract stops the process.
class MemoryBacking final : public Backing {
 public:
  static constexpr Duration kLatency = std::chrono::microseconds(500);

  explicit MemoryBacking(const BackingInfo& info, Medium medium = {}, std::string name = "backing")
      : info_(info), disk_(std::move(name), std::move(medium), kLatency) {}

  Disk& disk() { return disk_; }
  void grow(ByteCount by) { info_.size += by; }
  // Block status then goes by the flushed content, as with nbdkit's cache filter.
  void hide_unflushed_from_status() { hides_unflushed_ = true; }

  BackingInfo info() const override { return info_; }
  Status read(ByteCount offset, Bytes data, Urgency urgency) override;
  Status write(ByteCount offset, ConstBytes data, Urgency urgency) override;
  // Fast only where it may leave a hole.
  Status zero(ByteRange range, ZeroFlags flags, Urgency urgency) override;
  Status trim(ByteRange range, Urgency urgency) override;
  Status flush() override { return disk_.flush(); }
  Result<std::vector<Allocation>> block_status(StatusQuery query, Urgency urgency) override;

 private:
  void check(ByteRange range, ByteCount longest) const;

  BackingInfo info_;
  Disk disk_;
  bool hides_unflushed_ = false;
};

}  // namespace bcache::sim
