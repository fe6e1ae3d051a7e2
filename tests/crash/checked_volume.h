// A volume whose every request goes into its Model. A broken promise stops the process; a request
// that merely fails returns its error.
#pragma once

#include <map>

#include "engine/volume/volume.h"
#include "tests/crash/excuses.h"
#include "tests/crash/model.h"
#include "tests/support/disk.h"
#include "tests/support/simulation.h"

namespace bcache::sim {

// What the volumes of one server share with whoever runs it.
struct ServerState {
  bool dead = false;  // It has crashed, so its answers reach nobody.
  // Since when every answered write has been durable.
  TimePoint durable_writes_since = kNever;
  bool may_inherit_loss = false;  // A failed flush may have dropped writes of an earlier one.
  Excuses* excuses = nullptr;     // If they are counted.

  void excuse(Excuse kind) const {
    if (excuses != nullptr && !dead) excuses->grant(kind);
  }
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
  // It drains too.
  Status detach();
  // Carries on past errors, and returns the last. No write may be under way.
  Status read_everything();

  // The server has stopped cleanly, within `watch`.
  void note_stop(const Model::Watch& watch);
  // The running thread has changed the backing for a client.
  void note_sent(ByteRange on_backing, bool fails);
  // The backing has failed a write for a client, perhaps without changing anything.
  void note_failed_write(ByteRange on_backing);
  // A retired cache has written dirty data there.
  void note_rescued(ByteRange on_backing);
  void note_failed_flush() { backing_flush_failed_ = model_.tick(); }
  void note_dropped_flush(const Image& before, const Image& after);
  // How many flushes of the backing have dropped a write that had been answered.
  uint64_t losses() const { return losses_; }
  bool has_had_large_write() const { return has_had_large_write_; }

 private:
  // Who must hear of writes that the backing has lost: the clients from a failed flush, and the
  // operator from a failed drain.
  struct Audience {
    const char* request;
    size_t asking = 0;                // Such requests under way.
    Model::Tick told = 0;             // When one last failed.
    std::optional<Model::Tick> owed;  // The first loss since then.

    void hear(Model::Tick now) {
      told = now;
      owed.reset();
    }
  };

  Status ask(Audience& audience, const Model::Watch& watch, const std::function<Status()>& request);
  void excuse_reported_loss(uint64_t reports_before);
  CellRange cells_at(ByteRange on_backing) const;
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
  Audience clients_{"flush"};
  Audience operator_{"drain"};
  bool has_had_large_write_ = false;
  uint64_t losses_ = 0;
  uint64_t loss_reports_ = 0;  // To clients. Flushes that overlap may carry the same one.
  Model::Tick backing_flush_failed_ = 0;  // When one last did.
};

}  // namespace bcache::sim
