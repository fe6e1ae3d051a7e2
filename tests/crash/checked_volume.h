// A volume whose every request goes into its Model. A broken promise stops the process; a request
// that merely fails returns its error.
#pragma once

#include <map>

#include "engine/volume/volume.h"
#include "tests/crash/model.h"
#include "tests/support/disk.h"
#include "tests/support/simulation.h"

namespace bcache::sim {

// What the volumes of one server share with whoever runs it.
struct ServerState {
  bool dead = false;  // It has crashed, so its answers reach nobody.
  // Since when every answered write has been durable.
  TimePoint durable_writes_since = kNever;
};

// Ranges are widened to whole cells.
class CheckedVolume {
 public:
  CheckedVolume(Simulation& simulation, const ServerState& server, std::shared_ptr<Volume> volume,
                Model& model, Disk* backing, ByteCount data_offset)
      : simulation_(simulation),
        server_(server),
        volume_(std::move(volume)),
        model_(model),
        backing_(backing),
        data_offset_(data_offset) {}

  Volume& unchecked() { return *volume_; }
  bool is_thin() const { return backing_ == nullptr; }
  const Cells& cells() const { return model_.cells(); }
  ByteRange whole() const { return cells().bytes(cells().all()); }

  Status read(ByteRange range) { return read(own_client_, range); }
  Status read(Client& client, ByteRange range);
  Status write(ByteRange range, bool fua = false) { return write(own_client_, range, fua); }
  Status write(Client& client, ByteRange range, bool fua);
  Status zero(ByteRange range, ZeroFlags flags = {}, bool fua = false);
  Status trim(ByteRange range, bool fua = false);
  Status flush();
  Status block_status(ByteRange range);
  // Then the backing's flushed content must be the volume's.
  Status drain();
  // Carries on past errors, and returns the last. No write may be under way.
  Status read_everything();

  // The running thread has written to the backing.
  void note_backing_write();

 private:
  Status change(ChangeKind kind, CellRange range, bool fua,
                const std::function<Status(Value)>& request);
  void trace(const char* request, ByteRange range, const Status* outcome = nullptr) const;
  void require(const Status& check, const char* promise) const;

  Simulation& simulation_;
  const ServerState& server_;
  std::shared_ptr<Volume> volume_;
  Model& model_;
  Disk* backing_;  // Null for a thin volume.
  ByteCount data_offset_;
  Client own_client_;
  std::map<const Fiber*, Value> changing_;
};

}  // namespace bcache::sim
