// One client's connection: what nbdkit calls a handle.
#pragma once

#include <thread>

#include "engine/export/export_table.h"
#include "filter/exports/loss_relay.h"

namespace bcache {

class Session {
 public:
  // Runs a request, unless the session has ended: the threads of some filters above send theirs
  // even after that. Thread-safe.
  template <typename Request>
  Status serve(const Request& request) {
    ++requests_;
    const OnLeaving count([this] { --requests_; });
    if (has_ended_) return Error{ESHUTDOWN, "the connection has ended"};
    TRY(refusal);
    if (!snapshot.snapshot) return (*handle)->serve(ticket, request);
    const std::shared_ptr<Volume> volume = snapshot.volume.lock();
    return volume ? request(*volume) : snapshot.snapshot->check();
  }

  // Waits for the requests under way. Returns false if it had ended already.
  bool end() {
    const bool had_ended = has_ended_.exchange(true);
    while (requests_ != 0) std::this_thread::sleep_for(std::chrono::milliseconds(1));
    return !had_ended;
  }
  bool has_ended() const { return has_ended_; }

  std::shared_ptr<void> exclusive_use;  // See ExportSources::take_exclusive_use.
  // One or the other.
  ExportTable::Handle handle;
  SnapshotTable::Handle snapshot;
  Offer offer;
  OfflineTicket ticket;
  Status refusal;  // Of every request.
  Client client;
  LossRelay loss_relay;

 private:
  std::atomic<uint32_t> requests_ = 0;
  std::atomic<bool> has_ended_ = false;
};

}  // namespace bcache
