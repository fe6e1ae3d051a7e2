// Watches the requests, to learn how the hit ratio depends on the size of the cache.
//
// This is SHARDS (Waldspurger and others, FAST 2015): reuse distances among a sample of the
// sectors, scaled up, are close to those among all sectors. Volumes compete for the cache, so they
// share one sample, and each has its own tally. Sectors further away than the largest size on the
// curve are forgotten, and if the rest still outgrow their memory the sample is halved.
#pragma once

#include <map>

#include "engine/base/counters.h"
#include "engine/base/sync.h"
#include "engine/policy/recency_list.h"
#include "engine/policy/sector_sample.h"
#include "engine/policy/size_forecast.h"

namespace bcache {

// Thread-safe. A request that has no sampled sector takes no lock.
class MissCurve {
 public:
  // The tallies halve each time that this many cachefuls have been read.
  static constexpr double kHalfLife = 16;

  enum class ReadKind {
    kCached,
    kStreamed,  // It bypassed the cache as sequential.
    kThin,      // It hits at any size.
  };

  // One volume's part.
  class Account {
    friend MissCurve;
    enum class Count { kHits, kMisses, kStreamed, kHitBytes, kMissedBytes, kCount };

    Counters<Count> counts_;
    Counters<Count>::Snapshot tallied_;  // The counts that are in the tallies already.
    ReuseTally requests_;
    ReuseTally bytes_;
  };

  // `survey` is called now and then, and may take locks.
  explicit MissCurve(std::function<CacheRoom()> survey) : survey_(std::move(survey)) {}

  // It lasts as long as this object does.
  Account& account(uint16_t volume);

  // These three may call `survey`, so no Mutex may be held. `missed` is what had to come from the
  // backing.
  void record_read(Account& account, SectorRange range, ReadKind kind, Sector missed);
  // For data that enters the cache unread: written, or fetched ahead.
  void record_fill(SectorRange range);
  // Of each volume that has an account.
  std::map<uint16_t, ReuseProfile> profiles();

  // For data that has left the cache, and would have at any size.
  void forget(SectorRange range);
  // Empties one tally, or all. What has been learnt of the sectors stays.
  void clear(uint16_t volume);
  void clear();
  ByteCount memory();

 private:
  // The sampled sectors of a request.
  struct Touched {
    Sector amount;    // What they stand for.
    Sector farthest;  // Of those that were in the list.
    bool has_new = false;
  };

  SectorSample sample() const { return SectorSample(level_.load(std::memory_order_relaxed)); }
  Lock lock_for_sampling();
  void adopt(const Lock& lock, const CacheRoom& room);
  Touched touch(const Lock& lock, SectorRange range, RecencyList::Use use);
  size_t bin_of(const Lock& lock, const Touched& touched, bool hit) const;
  void make_room(const Lock& lock);
  void settle(const Lock& lock, Account& account);
  void reset(const Lock& lock, Account& account);
  void age(const Lock& lock, ByteCount read);

  const std::function<CacheRoom()> survey_;
  // One sector in 32 KiB at most, which bounds the cost in a small cache.
  std::atomic<unsigned> level_ = 6;

  alignas(kCacheLine) Mutex mutex_;
  RecencyList list_;
  std::map<uint16_t, Account> accounts_;
  CacheRoom room_;
  bool started_warm_ = false;
  int64_t touches_until_survey_ = 0;
  double cachefuls_seen_ = 0;
  ByteCount read_since_fading_;
};

}  // namespace bcache
