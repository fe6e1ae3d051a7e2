// How much background work a volume may have under way: readahead, profiles, filling and writeback
// all draw on this.
//
// A client's miss cannot overtake what has been sent, so the limit is time in flight. Every request
// to the backing is timed, and should end within half a second more than the quickest does. If one
// took `t` with `n` in flight, the backing gets through `n × that target / t` in time. That sets a
// *window*, in bytes for a narrow link and in requests for a disk that seeks. Reads and writes have
// windows of their own. They allow one request, however long it takes.
//
// The buffers of all volumes' background work share a quarter of `memory`.
#pragma once

#include <optional>

#include "engine/base/counters.h"
#include "engine/base/runtime.h"
#include "engine/base/settings.h"
#include "engine/base/sync.h"
#include "engine/io/backing.h"

namespace bcache {

enum class Way { kRead, kWrite, kCount };

// How long to rest when the budget has no room, and no work of one's own will make some.
inline constexpr Duration kBudgetRetry = std::chrono::milliseconds(50);

// The memory that all budgets of a cache share. Races between them only blur the limit.
struct BufferPool {
  std::atomic<uint64_t> in_use = 0;  // Bytes.
  // A volume that hangs keeps its buffers. So when nothing has moved for a while, a volume with
  // nothing in flight may take what it needs, for as long as no more than this is in use.
  std::atomic<uint64_t> overdraft = 0;
  std::atomic<TimePoint> last_change{};
  std::atomic<TimePoint> last_refusal{};  // Of a volume with nothing in flight.
};

// Thread-safe. It takes no other lock.
class Budget {
  struct Load {
    double bytes = 0;
    double requests = 0;

    void add(Load other, double sign = 1) {
      *this = {bytes + sign * other.bytes, requests + sign * other.requests};
    }
  };
  struct Charge {
    Way way = Way::kRead;
    Load load;
    ByteCount memory;

    void operator()(Budget* budget) const { budget->give_back(*this); }
  };

 public:
  struct Need {
    Way way = Way::kRead;
    ByteCount bytes;       // Of its buffer.
    bool yields = true;    // While clients miss, it goes only alone.
    bool insists = false;  // It goes in any case, and only its memory counts.
  };
  // Room for one piece of work, which sends one request at a time.
  using Grant = std::unique_ptr<Budget, Charge>;
  struct Sent {
    Way way;
    ByteCount bytes;
    bool is_miss;
    TimePoint began;
    Load load;  // Including itself.
  };

  Budget(Runtime& runtime, const Settings& settings) : runtime_(runtime), settings_(settings) {}

  // Set-up.
  void start_anew(const BackingInfo& info);
  // Set-up.
  void share_memory(BufferPool& pool) { pool_ = &pool; }

  std::optional<Grant> take(const Need& need);
  bool has_room(const Need& need) const { return has_room(Lock(mutex_), need); }
  // How long a background request should be now.
  ByteCount request(Way way) const { return request(Lock(mutex_), way); }
  // The beginning of `bytes`, up to that length, and with the backing's own blocks left whole.
  ByteRange first_request(Way way, ByteRange bytes) const;
  ByteCount free_memory() const {
    return all_memory() - std::min(all_memory(), ByteCount(pool_->in_use));
  }
  // Whether a client's miss is waiting for the backing, or just was.
  bool serves_misses() const { return serves_misses(Lock(mutex_)); }

  // Around every request to the backing, clients' too. The second returns how long it took.
  // `is_busy` says that the channel spaces requests out, as the backing has asked it to.
  Sent begin(Way way, ByteCount bytes, bool is_miss);
  Duration end(const Sent& sent, bool succeeded, bool is_busy = false);

 private:
  struct Lane {
    Load window;
    Load granted;
    Load in_flight;
    Duration latency = Duration::max();
    double request_cost = 0;  // In seconds: what a request adds to a queue, whatever its length.
    Load most_gain{4, 4};
    TimePoint next_probe;
    bool is_busy = false;  // As at the last request.
  };

  ByteCount unit(Way way) const;
  ByteCount smallest(Way way) const;
  ByteCount all_memory() const { return std::max(settings_.memory.get(), kMinimumMemory) / 4; }
  ByteCount request(const Lock& lock, Way way) const;
  Charge charge_for(const Lock& lock, const Need& need) const;
  bool has_room(const Lock& lock, const Need& need) const;
  bool serves_misses(const Lock& lock) const;
  void give_back(const Charge& charge);
  void note_change(const Lock& lock, const Charge& charge);
  void adapt(const Lock& lock, const Sent& sent, Duration took);

  Runtime& runtime_;
  const Settings& settings_;
  BackingInfo info_;
  BufferPool own_pool_;
  BufferPool* pool_ = &own_pool_;

  mutable Mutex mutex_;
  EnumArray<Way, Lane> lanes_;
  uint32_t misses_waiting_ = 0;
  TimePoint last_miss_;
  TimePoint others_turn_until_;  // At the memory.
};

}  // namespace bcache
