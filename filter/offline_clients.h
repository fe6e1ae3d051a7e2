// Who is served offline, through the outages of a single export's backing.
#pragma once

#include "filter/connection.h"

namespace bcache {

// One thread at a time, unless it says otherwise.
class OfflineClients {
 public:
  OfflineClients(const Site& site, OfflineService::Search search)
      : site_(site), search_(std::move(search)) {}

  // These three are called on the connection's own thread. The first is false if nothing can be
  // served; `cause` is why the backing is out of reach.
  bool admit(Connection& connection, bool read_only, const Error& cause);
  void dismiss(Connection& connection);
  // Refuses a connection that the retry filter makes for a client whose content is gone.
  Status check_not_stale() const;

  bool empty() const { return !service_; }
  // Thread-safe.
  bool had_a_writer() const { return had_a_writer_; }

  // Holds their requests while the backing is attached. One of the rest must follow.
  void suspend();
  // The backing is out of reach after all.
  void resume();
  // It is as it was cached, and they go on with `volume`.
  void hand_over(std::shared_ptr<Volume> volume, bool takes_writes);
  // It has changed, or has been refused.
  void turn_stale();
  void close();

 private:
  bool begin_service(const Error& cause);
  void log(Severity severity, const std::string& message) const;

  const Site site_;
  const OfflineService::Search search_;
  std::shared_ptr<OfflineService> service_;  // While it has clients, and the backing is away.
  unsigned clients_ = 0;
  uint64_t content_ = 1;  // Rises whenever the backing is found not to be as it was cached.
  bool is_announced_ = false;
  std::atomic<bool> had_a_writer_ = false;
};

}  // namespace bcache
