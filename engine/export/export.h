// A name that clients connect to: its volume, and the channel to its backing.
//
// The channel's first verification attaches the backing. If that is out of reach, a volume that the
// cache knows is served *offline*: from the cache alone, with its evidence untouched. When the
// backing answers, the clients' requests are held while it is judged as at any start. If it is as
// it was cached, they go on, on the same volume. If not they are *stale*, and get only errors: no
// client ever sees both the cache's data and that of another disk. Likewise, the clients of an HTTP
// image turn stale when a new one finds another version.
#pragma once

#include "engine/base/scope_exit.h"
#include "engine/channel/channel.h"
#include "engine/set/observer.h"

namespace bcache {

class CacheSet;

// What the host knows of an export's backing.
struct ExportSource {
  Connector connector;
  // All of the request but its `backing`. It may hang, and outlast its caller.
  std::function<Result<AttachRequest>()> describe;
  PreloadOrder preload = {};
  bool commands_may_write = true;  // Even if no client may.
};

// What a client is told.
struct Offer {
  ByteCount size;
  std::string description;
  bool write = false;
  bool trim = false;
  bool fast_zero = true;
  bool multi_conn = true;  // As the backing has it.
};

// Which content a client has been served, offline or of an HTTP image. Empty for any other client.
struct OfflineTicket {
  std::shared_ptr<const std::atomic<uint64_t>> changes_found;
  uint64_t changes_then = 0;

  explicit operator bool() const { return changes_found != nullptr; }
  Status check() const;
};

// Thread-safe. Its users hold an ExportHandle.
class Export {
 public:
  // Unless it `is_pinned`, it is closed when its last handle goes.
  Export(CacheSet& cache, std::string name, ExportSource source, bool is_pinned);
  ~Export() { stop(); }

  // For a new client. It sees the backing as large as that is now.
  Result<Offer> connect(bool read_only, OfflineTicket& ticket);
  // Runs a request of such a client.
  template <typename Request>
  Status serve(const OfflineTicket& ticket, const Request& request) {
    if (!ticket) return request(*volume_);
    for (bool is_last_try = is_attached_;; is_last_try = true) {
      Status status = begin_request(ticket);
      if (status) {
        const OnLeaving count([this] { end_request(); });
        status = request(*volume_);
      }
      if (status || status.error().code != kUnreachable || is_last_try || !is_back()) return status;
    }
  }
  // Within a request that changes the disk. Its client was told that it may.
  Status check_writable() const;

  // For a command: attaches the backing if need be, and for writing if there is anything to write.
  Result<Volume*> reach(bool for_writing);
  // Attaches the backing in the background, without waiting for a client.
  void reach_in_background() {
    channel_->start();
    renewal_.start();
  }
  // Takes up the backing where the server that this one replaces has left it, since an idle client
  // may take any time to come back.
  void resume(bool is_writable);
  // Drains, if that is the setting and writes were allowed. Failures are logged.
  void drain_at_exit(const Progress& progress = {});

  // Whether another file has taken the backing's name since it was attached.
  bool is_replaced();
  BackingHealth health() { return channel_->health(); }

 private:
  friend class ExportHandle;
  friend class ExportTable;

  void leave(bool is_client);
  void stop() {
    renewal_.stop();
    channel_->stop();
  }
  void release();
  void leave_old_version();
  Duration renew();
  void release_volume();
  Status open_if_thin();
  Status bring_online(bool read_only);
  Status follow_backing();
  void follow_growth();
  Status follow_size(ByteCount known, ByteCount size);
  bool allow_writes();

  Result<AttachRequest> describe(Urgency urgency);
  Status verify(const std::shared_ptr<Backing>& connection, bool is_joining);
  Status attach(const std::shared_ptr<Backing>& connection);
  void adopt(std::shared_ptr<Volume> volume, const AttachRequest& request);
  bool go_offline(const Error& cause);
  bool is_back();
  void hold_requests(bool holds);
  Status begin_request(const OfflineTicket& ticket);
  void end_request();
  void log(Severity severity, const std::string& message) const;

  CacheSet& cache_;
  const std::string name_;
  const std::string title_;
  const ExportSource source_;
  const bool is_pinned_;
  std::atomic<unsigned> handles_ = 0;
  std::atomic<unsigned> clients_ = 0;  // Of those.

  // Of whoever connects, reaches or closes. It is held while the backing is waited for.
  Gate turn_;
  std::atomic<bool> has_caller_ = false;  // That will report why an attach has failed.
  Gate gate_;                             // Taken after that, to change the rest.
  std::shared_ptr<Volume> volume_;        // It changes only while no client could use it.
  AttachRequest request_;                 // By which it was last attached, or served offline.
  std::atomic<bool> is_attached_ = false;
  std::atomic<bool> had_a_writer_ = false;
  std::atomic<bool> had_a_writable_client_ = false;
  std::atomic<bool> takes_writes_ = false;
  std::atomic<bool> is_continued_ = false;  // As in AttachRequest.
  std::atomic<bool> was_deposed_ = false;   // Then no force brings the disk back.
  bool is_offline_logged_ = false;

  // Of the clients that have tickets.
  Mutex mutex_;
  Condition changed_;
  bool holds_requests_ = false;
  unsigned requests_ = 0;

  const std::shared_ptr<Channel> channel_;
  Job renewal_;
};

}  // namespace bcache
