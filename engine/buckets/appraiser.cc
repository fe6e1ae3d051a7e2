#include "engine/buckets/appraiser.h"

namespace bcache {
namespace {

ByteCount history_budget(const Settings& settings) { return settings.memory.get() / 16; }

}  // namespace

Appraiser::Appraiser(Environment& env, BucketTable& table, ByteCount capacity)
    : env_(env),
      table_(table),
      history_(capacity, history_budget(env.settings)),
      capacity_(to_sectors(capacity)),
      memory_(history_.memory()) {}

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
  follow_capacity(lock);
  allowance_.earn(range.length(), capacity_);
  if (origin.cause >= Origin::Cause::kWarming) {
    history_.note_guess(range);
    // It takes the place of nothing, so it ages nothing either.
    if (origin.cause == Origin::Cause::kFilling) return;
    const bool is_warmed = origin.cause == Origin::Cause::kWarming;
    return admit(lock, extent, is_warmed ? Merit::kWarmed : Merit::kAskedFor, range.length(),
                 range.length());
  }

  const SectorRange asked = range.intersect(origin.asked);
  origin.cause == Origin::Cause::kWrite ? history_.note_write(asked) : history_.note_miss(asked);
  const Merit merit = kind == DataKind::kCarried ? Merit::kReturned : Merit::kAskedFor;
  admit(lock, extent, merit, asked.length(), origin.asked.length());
  if (asked == range) return;
  history_.note_guess(range.intersect({range.begin, origin.asked.begin}));
  history_.note_guess(range.intersect({origin.asked.end, range.end}));
  // At best it saves one more fetch like the one that it came in.
  admit(lock, extent, Merit::kGuessed, range.length() - asked.length(), range.length());
}

void Appraiser::note_moved(const Lock& lock, const Extent& extent) {
  admit(lock, extent, Merit::kHot, extent.range.length(), extent.range.length());
}

void Appraiser::admit(const Lock& lock, const Extent& extent, Merit merit, Sector amount,
                      Sector request) {
  table_.note_traffic(lock, is_on() ? ageing_.by_storing(merit, amount, request) : amount);
  add_worth(lock, extent, worth_of(merit, amount, request));
}

// A history that has become much too small is begun afresh.
void Appraiser::follow_capacity(const Lock& lock) {
  capacity_ = table_.capacity(lock);
  if (to_bytes(capacity_) < history_.capacity() * 3 / 2) return;
  history_ = History(to_bytes(capacity_), history_budget(env_.settings));
  memory_ = history_.memory();
}

void Appraiser::note_hit(const Lock& lock, const Extent& extent, Sector request) {
  if (!extent.has_data()) return;
  const Sector turned_hot = history_.note_hit(extent.range);
  if (!is_on()) return table_.note_hit(lock, extent);
  if (!turned_hot) return;
  ageing_.note_hot(turned_hot, capacity_);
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
