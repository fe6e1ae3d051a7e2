// One client's connection: what nbdkit calls a handle.
#pragma once

#include <thread>

#include "engine/base/scope_exit.h"
#include "filter/loss_relay.h"
#include "filter/offline_service.h"

namespace bcache {

// What the client is told that it may do.
struct Abilities {
  ByteCount size;
  std::string description;
  bool write = false;
  bool trim = false;
  bool fast_zero = true;
  bool multi_conn = true;
};

class Connection {
 public:
  // Runs a request, unless the connection has ended: the threads of some filters above send theirs
  // even after that. Thread-safe.
  template <typename Request>
  Status serve(const Request& request) {
    ++requests_;
    const OnLeaving count([this] { --requests_; });
    if (has_ended_) return Error{ESHUTDOWN, "the connection has ended"};
    TRY(refusal);
    return offline ? offline->serve(request) : request(*volume);
  }
  // Within a request that changes the disk.
  Status check_writable() const { return offline ? offline->check_writable() : Status(); }

  // Waits for the requests under way. Returns false if it had ended already.
  bool end() {
    const bool had_ended = has_ended_.exchange(true);
    while (requests_ != 0) std::this_thread::sleep_for(std::chrono::milliseconds(1));
    return !had_ended;
  }
  bool has_ended() const { return has_ended_; }

  std::string name;  // Of the volume.
  std::shared_ptr<Volume> volume;
  std::shared_ptr<OfflineService> offline;  // In its place, if the backing was out of reach.
  Abilities abilities;
  bool thin = false;
  Status refusal;                          // Of every request.
  const PluginContext* context = nullptr;  // That it has lent to the volume's pool, if any.
  Client client;
  LossRelay loss_relay;

 private:
  std::atomic<uint32_t> requests_ = 0;
  std::atomic<bool> has_ended_ = false;
};

}  // namespace bcache
