// Serving the clients that came while the backing was out of reach.
//
// They begin on a volume that has the cache alone. When the backing answers, their requests are
// held, that volume is let go, and the backing is attached and judged as at any start. They then go
// on with the new volume, or get only errors: no volume ever has both the cache's data and that of
// a backing which has not been judged.
#pragma once

#include "engine/base/scope_exit.h"
#include "filter/attachment.h"

namespace bcache {

// What such a client gets once the content that it was served is gone.
Error stale_client();

class OfflineService {
 public:
  struct Search {
    std::function<Duration()> outage;  // For how long the backing has been out of reach.
    std::function<void()> try_again;   // Waits briefly. May lead to any call below.
  };

  OfflineService(const Site& site, Search search) : site_(site), search_(std::move(search)) {}

  // One thread at a time calls these.

  // Attaches the volume without its backing, unless it is, and lets requests through.
  Status resume_offline();
  // For a client that may write. Returns whether it can.
  bool allow_writes();
  // Waits for the requests under way and lets that volume go. Later ones wait for
  // `resume_offline`, or for one of the next two.
  void suspend();
  void hand_over(std::shared_ptr<Volume> volume, bool takes_writes);
  void end();

  // The rest is thread-safe.

  // A request that needs the backing has it tried once more.
  template <typename Request>
  Status serve(const Request& request) {
    Status status = serve_once(request);
    if (status || status.error().code != kUnreachable || is_handed_over_) return status;
    search_.try_again();
    return is_offline() ? status : serve_once(request);
  }
  // Within a request that changes the disk. Its client was told that it may.
  Status check_writable() const;

 private:
  template <typename Request>
  Status serve_once(const Request& request) {
    const Result<Volume*> volume = enter();
    TRY(volume);
    const OnLeaving count([this] { leave(); });
    return request(**volume);
  }
  Result<Volume*> enter();
  void leave();
  bool is_offline();
  void resume(std::shared_ptr<Volume> volume);

  const Site site_;
  const Search search_;
  std::optional<Occupancy::Seat> seat_;  // While it has a volume of its own.
  bool has_writers_ = false;
  std::atomic<bool> is_handed_over_ = false;
  std::atomic<bool> takes_writes_ = false;

  Mutex mutex_;
  Condition changed_;
  std::shared_ptr<Volume> volume_;  // Null while suspended, and after the end.
  bool has_ended_ = false;
  uint32_t requests_ = 0;
};

}  // namespace bcache
