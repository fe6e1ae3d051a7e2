#include "engine/buckets/appraiser.h"

namespace bcache {

Appraiser::Appraiser(Environment& env, BucketTable& table, ByteCount capacity)
    : env_(env), table_(table), history_(capacity, env.settings.memory.get() / 16) {}

void Appraiser::add_worth(const Lock& lock, const Extent& extent, double worth) {
  if (!is_on()) return;
  for (const Pointer& pointer : extent.pointers) table_.add_worth(lock, pointer.bucket, worth);
}

bool Appraiser::has_returned(const Lock& /*lock*/, SectorRange range, const Origin& origin) const {
  const SectorRange asked = range.intersect(origin.asked);
  return is_on() && origin.cause == Origin::Cause::kRead &&
         history_.known_from_earlier(asked) * 2 > asked.length();
}

void Appraiser::note_stored(const Lock& lock, const Extent& extent, const Origin& origin,
                            DataKind kind) {
  const SectorRange range = extent.range;
  allowance_.earn(range.length(), table_.capacity(lock));
  if (origin.cause == Origin::Cause::kWarming) {
    // An operator wants it here, even in the place of data that has been useful.
    history_.note_guess(range);
    return add_worth(lock, extent, worth_of(Merit::kAskedFor, range.length(), Sector(1)));
  }

  const SectorRange asked = range.intersect(origin.asked);
  origin.cause == Origin::Cause::kWrite ? history_.note_write(asked) : history_.note_miss(asked);
  history_.note_guess(range.intersect({range.begin, origin.asked.begin}));
  history_.note_guess(range.intersect({origin.asked.end, range.end}));
  const Sector request = origin.asked.empty() ? range.length() : origin.asked.length();
  const Merit merit = kind == DataKind::kCarried ? Merit::kReturned : Merit::kAskedFor;
  add_worth(lock, extent,
            worth_of(merit, asked.length(), request) +
                worth_of(Merit::kGuessed, range.length() - asked.length(), request));
}

void Appraiser::note_moved(const Lock& lock, const Extent& extent) {
  const Sector length = extent.range.length();
  add_worth(lock, extent, worth_of(Merit::kHot, length, length));
}

void Appraiser::note_hit(const Lock& lock, const Extent& extent, Sector request) {
  if (!extent.has_data()) return;
  const Sector turned_hot = history_.note_hit(extent.range);
  if (!is_on()) return table_.note_hit(lock, extent);
  if (!turned_hot) return;
  for (const Pointer& pointer : extent.pointers) table_.add_hot(lock, pointer.bucket, turned_hot);
  add_worth(lock, extent, worth_of(Merit::kHot, turned_hot, request));
}

bool Appraiser::spares(const Lock& lock, const Bucket& bucket) const {
  return allowance_.spares(Sector(std::min(bucket.hot, bucket.record.live)),
                           env_.geometry.bucket_sectors(), table_.capacity(lock));
}

std::vector<SectorRange> Appraiser::review(const Lock& lock, const Extent& extent, Sector& budget) {
  const bool is_spared = std::ranges::any_of(extent.pointers, [&](const Pointer& pointer) {
    return table_.at(lock, pointer.bucket).spared;
  });
  std::vector<SectorRange> to_carry;
  for (const SectorRange hot : history_.take_hot(extent.range)) {
    if (is_spared) {
      add_worth(lock, extent, worth_of(Merit::kStaysHot, hot.length(), hot.length()));
    } else if (hot.length() <= budget && allowance_.spend(hot.length())) {
      budget -= hot.length();
      to_carry.push_back(hot);
    }
  }
  return to_carry;
}

}  // namespace bcache
