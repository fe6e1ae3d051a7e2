#pragma once

#include "tests/crash/plan.h"

namespace bcache::sim {

// Clients that make a Plan's requests of a running server, all at once. A request that fails with
// no fault to account for it stops the process.
class Workload {
 public:
  Workload(Rig& rig, const Plan& plan)
      : rig_(rig), plan_(plan), random_(rig.simulation().chance()) {}

  // Returns when `requests` have been answered, or the server is dead and none is under way.
  void run(uint64_t requests);
  // Has each backed volume load a random profile, and then fill the cache.
  void preload();
  // A few requests, of which those that need the backing fail.
  static void run_offline(CheckedVolume& volume, Random& random);
  uint64_t requests_made() const { return requests_made_; }
  // Those that found what the volume no longer had.
  uint64_t snapshot_reads() const { return snapshot_reads_; }

 private:
  struct Connection {
    Client client;
    size_t volume = 0;
    ByteCount next_offset;
  };

  void serve(Connection& connection);
  Action draw_action();
  ByteRange draw_range(Connection& connection);
  Status perform(Action action, Connection& connection);
  Status read(Connection& connection, ByteRange range);
  bool may_time_out() const;
  void excuse(const Error& failure);
  Status reconfigure();
  Status detach_for_a_while(CheckedVolume& volume);
  Status snapshot_for_a_while(Connection& connection);
  Status resize();
  Status change_mirror();

  Rig& rig_;
  const Plan& plan_;
  Random& random_;
  uint64_t requests_made_ = 0;
  uint64_t requests_left_ = 0;
  uint64_t snapshots_ = 0;
  uint64_t snapshot_reads_ = 0;
  ByteCount hot_offset_;
  bool reconfiguring_ = false;
  bool changing_mirror_ = false;
};

}  // namespace bcache::sim
