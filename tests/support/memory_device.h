#pragma once

#include "engine/io/device.h"
#include "tests/support/disk.h"

namespace bcache::sim {

struct DeviceShape {
  ByteCount size;
  ByteCount alignment = kSectorSize;
  ByteCount block_size = kSectorSize;
};

// A cache device in memory. A request that breaks Device's contract stops the process.
class MemoryDevice final : public Device {
 public:
  static constexpr Duration kLatency = std::chrono::microseconds(50);

  explicit MemoryDevice(DeviceShape shape, Medium medium = {}, std::string name = "cache")
      : shape_(shape), disk_(std::move(name), std::move(medium), kLatency) {}

  Disk& disk() { return disk_; }
  const Disk& disk() const { return disk_; }
  const DeviceShape& shape() const { return shape_; }

  const std::string& name() const override { return disk_.name(); }
  ByteCount size() const override { return shape_.size; }
  ByteCount alignment() const override { return shape_.alignment; }
  ByteCount block_size() const override { return shape_.block_size; }

  Status read(std::span<const DeviceRead> requests) override;
  Status write(std::span<const DeviceWrite> requests) override;
  Status flush() override { return disk_.flush(); }
  Status discard(ByteRange range) override;
  // In a Simulation, at random.
  bool is_unwritten(ByteCount offset) override;

 private:
  void check(ByteRange range) const;
  template <typename Request, typename Transfer>
  Status transfer_all(std::span<const Request> requests, Transfer transfer);

  const DeviceShape shape_;
  Disk disk_;
};

}  // namespace bcache::sim
