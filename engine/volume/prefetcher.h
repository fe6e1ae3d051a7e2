// Fetching what no client's thread fetches itself.
//
// Each source of such work gives an *order*: ranges, in the order in which they are wanted. Threads
// take pieces of the most urgent order that has any, as long and as many as the budget allows.
#pragma once

#include <deque>
#include <list>

#include "engine/volume/filler.h"
#include "engine/volume/volume_session.h"

namespace bcache {

// Thread-safe.
class Prefetcher {
 public:
  struct Listener {
    // Under no lock, with how much of `piece` had to be fetched.
    std::function<void(SectorRange piece, const Result<Sector>& missing)> piece_done;
    Job* woken_at_end = nullptr;
  };

  Prefetcher(Store& store, const VolumeSession& session, BackingLink& link, Filler& filler);

  // Returns at once. Readahead and parts of reads are left out if too many are waiting. A profile
  // and the filling wait while nothing can be fetched or cached. A piece that fails is not
  // repeated: whoever needs it fetches it again, and sees the error.
  void submit(std::span<const SectorRange> ranges, Purpose purpose, Listener listener);
  void submit(SectorRange range, Purpose purpose) { submit({&range, 1}, purpose, {}); }
  // Returns when all has been fetched, or at the first failure. The caller's thread helps.
  Status fetch(std::span<const SectorRange> ranges, Purpose purpose, const Progress& progress);
  // Forgets what was submitted. Pieces in flight go on.
  void cancel(Purpose purpose);
  // How much has yet to be fetched, or found cached.
  ByteCount left(Purpose purpose) const;
  // The size of a fetch that hides the backing's latency.
  ByteCount fetch_size() const;
  Job& job() { return job_; }

 private:
  struct Order {
    Purpose purpose;
    Listener listener;
    std::deque<SectorRange> ranges;  // What no thread has taken yet.
    Sector left;                     // With what is in flight.
    Sector in_flight;
    Status outcome;
  };
  using OrderPointer = std::shared_ptr<Order>;

  OrderPointer add(const Lock& lock, std::span<const SectorRange> ranges, Purpose purpose);
  Duration step();
  Duration fetch_piece(Lock& lock, const OrderPointer& order, uint32_t most, Sector room);
  Status carry_out(Lock& lock, Order& order, SectorRange piece);

  Store& store_;
  Runtime& runtime_;
  const VolumeSession& session_;
  BackingLink& link_;
  Filler& filler_;

  mutable Mutex mutex_;
  Condition progressed_;
  std::list<OrderPointer> orders_;  // The most urgent first.
  uint32_t running_ = 0;
  TimePoint filling_yields_until_;
  TimePoint filling_rests_until_;
  Job job_;
};

// For all but profiles and an operator's warming, whose pieces may be short.
inline constexpr uint32_t kMostBackgroundFetches = 8;

}  // namespace bcache
