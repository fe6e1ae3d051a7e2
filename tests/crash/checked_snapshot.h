// A snapshot that is held to its volume's Model. A broken promise stops the process.
#pragma once

#include "tests/crash/rig.h"

namespace bcache::sim {

// It is removed when this is destroyed.
class CheckedSnapshot {
 public:
  // Only on sound devices is each cell sure to read the same twice: a write that failed before the
  // snapshot may still land.
  CheckedSnapshot(Rig& rig, size_t volume, bool has_sound_devices)
      : rig_(rig),
        volume_(rig.volume(volume)),
        model_(rig.model(volume)),
        watch_(model_),
        is_steady_(has_sound_devices) {}
  CheckedSnapshot(const CheckedSnapshot&) = delete;
  CheckedSnapshot& operator=(const CheckedSnapshot&) = delete;
  ~CheckedSnapshot() { rig_.cache().snapshots().remove(name_).ignore(); }

  Status take(const std::string& name);
  Status read(ByteRange range);
  Status block_status(ByteRange range);

  // Whether it has been given up for that.
  bool lacks_room();
  uint64_t reads_of_old_data() const { return reads_of_old_data_; }

 private:
  void check(CellRange range, ConstBytes data, const char* promise);

  Rig& rig_;
  CheckedVolume& volume_;
  Model& model_;
  const Model::Watch watch_;
  const bool is_steady_;
  std::string name_;
  Model::Tick taken_ = 0;
  std::shared_ptr<Snapshot> snapshot_;
  std::map<size_t, std::optional<Value>> seen_;  // By cell.
  uint64_t reads_of_old_data_ = 0;
};

}  // namespace bcache::sim
