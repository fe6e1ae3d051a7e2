// What lies between the engine and a simulated backing: connections, and a thread model.
#pragma once

#include "engine/channel/connector.h"
#include "tests/support/memory_backing.h"
#include "tests/support/simulation.h"

namespace bcache::sim {

struct PluginHabits {
  ThreadModel model = ThreadModel::kParallel;
  bool can_be_lost = false;
  bool has_sessions = true;  // Else it opens without connecting.
  bool is_multi_conn = true;
  bool has_cheap_siblings = false;  // Then a new client has the backing looked at again.
};

// What the plugins of one server have in hand.
struct PluginLoad {
  unsigned calls = 0;
  unsigned connections = 0;
};

// A call that breaks the thread model, or changes another disk, stops the process.
class Plugin {
 public:
  enum class Place {
    kHere,
    kAway,      // No connection can be made, and those without a session fail.
    kReplaced,  // New connections, and those without a session, lead to another disk.
  };

  Plugin(Simulation& simulation, PluginHabits habits, PluginLoad& load, MemoryBacking& backing,
         bool is_local)
      : simulation_(simulation),
        habits_(habits),
        load_(load),
        backing_(backing),
        is_local_(is_local) {}

  Connector connector();

  void go(Place place) { place_ = place; }
  // Those that are open fail from now on, or answer nothing until `end_silence`.
  void break_sessions() { first_live_session_ = sessions_; }
  void silence_sessions() { first_heard_session_ = sessions_; }
  void end_silence() { first_heard_session_ = 0; }
  // From now on, one call in `odds` begins an outage, from which another disk often returns first.
  void wander(uint64_t odds) { wander_odds_ = odds; }
  // For the disk's injector: whether the operation that is beginning has lost its way.
  bool take_failure() { return std::exchange(fails_next_, false); }

  bool refuses_to_open = false;
  bool can_read_other_disk = true;  // In the background, as its samples are.
  bool is_dead = false;             // Its server has crashed, and nothing that it sends arrives.
  // The reason that an EIO is given.
  std::function<Reason()> reason = [] { return Reason::kOther; };
  std::function<void()> before_change = [] {};  // As each reaches the disk.
  std::function<void()> after_read;             // Called once, before the next read returns.
  uint64_t visits_to_another_disk = 0;
  uint64_t refused_connections = 0;

 private:
  class Session;
  class Call;

  void move_on();

  Simulation& simulation_;
  const PluginHabits habits_;
  PluginLoad& load_;
  MemoryBacking& backing_;
  const bool is_local_;

  Place place_ = Place::kHere;
  uint64_t sessions_ = 0;
  uint64_t first_live_session_ = 0;
  uint64_t first_heard_session_ = 0;
  uint64_t wander_odds_ = 0;
  TimePoint next_move_ = kNever;
  bool fails_next_ = false;
};

}  // namespace bcache::sim
