// How much to fetch around a miss, in the same request, with readahead=auto.
//
// What is not cached on either side of a miss is cut into *pieces* that double in size, up to an
// aligned megabyte. Each has a *situation*: its size, its side, whether the data leading up to it
// has just been read, and whether it was itself read before its eviction. For the last few hundred
// misses all pieces are watched, fetched or not, which tells for each situation how often a piece
// saves a request and how much of it goes unread. A miss takes the pieces that pay.
#pragma once

#include "engine/base/sync.h"
#include "engine/policy/history.h"

namespace bcache {

// The surroundings of one miss.
struct Surroundings {
  static constexpr Sector kSmallestStep = to_sectors(8_KiB);
  static constexpr size_t kSteps = 8;
  static constexpr Sector kReach = kSmallestStep * (1 << (kSteps - 1));
  static constexpr size_t kSituations = kSteps * 2 * 2 * 3;

  // `gap` is the uncached range that `missed` lies in.
  Surroundings(SectorRange missed, SectorRange gap, const History& history);

  // Pieces 0 to kSteps - 1 lead forwards, and the others backwards. Some are empty.
  SectorRange piece(size_t index) const;

  SectorRange missed;
  SectorRange gap;
  std::array<uint8_t, 2 * kSteps> situations{};
};

// Thread-safe.
class Widener {
 public:
  // Returns what to fetch. A request to the backing takes as long as `request_cost` more bytes do.
  // `is_bold` says that a miss costs much, and that a guess pushes nothing out.
  SectorRange widen(const Surroundings& around, ByteCount request_cost, bool is_bold = false);
  // For every read of a client, before any `widen` for it.
  void note_read(SectorRange range);
  // How much the last misses have added, on average.
  ByteCount usual_margin() const;

 private:
  // Sums over the pieces in one situation, of which old ones count less.
  struct Record {
    float pieces = 0;
    float saved = 0;  // Requests.
    float read = 0;   // In whole pieces.
  };
  struct Watch {
    Surroundings around;
    SectorRange fetched;
    std::array<uint8_t, 2 * Surroundings::kSteps> eighths_read{};  // A bit each.
    uint16_t saved = 0;                                            // A bit for each piece.
  };

  Sector choose_edge(const Lock& lock, const Surroundings& around, size_t side, double stake);
  double stake_for(const Lock& lock, ByteCount request_cost) const;
  double waste_per_use(const Lock& lock) const;
  void note_read(const Lock& lock, Watch& watch, SectorRange range);
  void add_credit(const Lock& lock, double sectors);

  mutable Mutex mutex_;
  std::array<Record, Surroundings::kSituations> records_{};
  std::vector<SectorRange> watched_gaps_;  // Apart from the rest, to be scanned quickly.
  std::vector<Watch> watches_;
  uint64_t misses_ = 0;
  double credit_ = 0;     // Sectors that may yet be fetched in vain; negative when overdrawn.
  bool is_bold_ = false;  // As at the last miss.
  Sector usual_margin_;
};

}  // namespace bcache
