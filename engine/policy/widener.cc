#include "engine/policy/widener.h"

#include <bit>
#include <cmath>

namespace bcache {
namespace {

constexpr size_t kSteps = Surroundings::kSteps;
constexpr size_t kForwards = 0;
constexpr size_t kBackwards = 1;

constexpr size_t kMissesWatched = 256;
constexpr float kPiecesRemembered = 256;
// Until it has a record, a situation is taken to have had this much of a piece that paid, and one
// that did not.
constexpr double kPaidAtFirst = 0.5;
// So many pieces are hit by chance, even without any locality.
constexpr double kChance = 1.0 / 32;

// Guesses push other data out, so however cheap bytes are, they are kept to this much that is never
// read for each byte that is.
constexpr double kWastePerUse = 0.75;
// The *stake* is how much may be fetched in vain to save one request. It doubles with each
// kCreditPerDoubling of credit.
constexpr double kUsualStake = to_sectors(64_KiB).value;
constexpr double kBoldWastePerUse = 1.75;
constexpr double kBoldStake = to_sectors(1_MiB).value;
constexpr double kCreditPerDoubling = to_sectors(8_MiB).value;
constexpr double kMostDoublings = 4;

double in_sectors(SectorRange range) { return static_cast<double>(range.length().value); }

// A bit for each eighth of `piece` that `part` touches.
uint8_t eighths_of(SectorRange piece, SectorRange part) {
  const auto eighth_at = [&](Sector at) { return (at - piece.begin) * 8 / piece.length(); };
  return static_cast<uint8_t>((2U << eighth_at(part.end - Sector(1))) -
                              (1U << eighth_at(part.begin)));
}

}  // namespace

Surroundings::Surroundings(SectorRange missed_range, SectorRange gap_range, const History& history)
    : missed(missed_range), gap(gap_range.intersect(missed_range.widen_to(kReach))) {
  for (size_t index = 0; index < situations.size(); ++index) {
    const SectorRange range = piece(index);
    if (range.empty()) continue;
    const Sector half_step = kSmallestStep * (1 << index % kSteps) / 2;
    const SectorRange lead =
        index / kSteps == kForwards
            ? SectorRange{range.begin - std::min(half_step, range.begin), range.begin}
            : SectorRange::at(range.end, half_step);
    const Sector just_read = history.recent(lead) + lead.intersect(missed).length();
    const Sector known = history.known_from_earlier(range);
    const size_t familiarity = known * 2 > range.length() ? 2 : known ? 1 : 0;
    situations[index] = static_cast<uint8_t>(
        (index * 2 + (just_read * 4 >= half_step * 3 ? 1 : 0)) * 3 + familiarity);
  }
}

SectorRange Surroundings::piece(size_t index) const {
  const Sector step = kSmallestStep * (1 << index % kSteps);
  const SectorRange outer = missed.widen_to(step);
  const SectorRange inner = step == kSmallestStep ? missed : missed.widen_to(step / 2);
  return gap.intersect(index / kSteps == kForwards ? SectorRange{inner.end, outer.end}
                                                   : SectorRange{outer.begin, inner.begin});
}

SectorRange Widener::widen(const Surroundings& around, ByteCount request_cost, bool is_bold) {
  const Lock lock(mutex_);
  is_bold_ = is_bold;
  const double stake = stake_for(lock, request_cost);
  const SectorRange fetched{choose_edge(lock, around, kBackwards, stake),
                            choose_edge(lock, around, kForwards, stake)};
  const Sector margin = fetched.length() - around.missed.length();
  add_credit(lock,
             in_sectors(around.missed) * waste_per_use(lock) - static_cast<double>(margin.value));
  usual_margin_ = (usual_margin_ * 7 + margin) / 8;

  const size_t place = misses_++ % kMissesWatched;
  if (place == watches_.size()) {
    watched_gaps_.reserve(kMissesWatched);  // So that the two cannot differ if memory runs out.
    watches_.push_back({around, fetched});
    watched_gaps_.emplace_back();
  }
  watches_[place] = {around, fetched};
  watched_gaps_[place] = around.gap;
  return fetched;
}

double Widener::stake_for(const Lock& /*lock*/, ByteCount request_cost) const {
  return std::min((is_bold_ ? kBoldStake : kUsualStake) * std::exp2(credit_ / kCreditPerDoubling),
                  static_cast<double>(to_sectors(request_cost).value));
}

double Widener::waste_per_use(const Lock& /*lock*/) const {
  return is_bold_ ? kBoldWastePerUse : kWastePerUse;
}

void Widener::add_credit(const Lock& /*lock*/, double sectors) {
  const double most = kCreditPerDoubling * kMostDoublings;
  credit_ = std::clamp(credit_ + sectors, -most, most);
}

// Goes as far as the gain is greatest, and counts each piece as watched.
Sector Widener::choose_edge(const Lock& /*lock*/, const Surroundings& around, size_t side,
                            double stake) {
  Sector edge = side == kForwards ? around.missed.end : around.missed.begin;
  double gain = 0;
  double best = 0;
  for (size_t index = side * kSteps; index < (side + 1) * kSteps; ++index) {
    const SectorRange piece = around.piece(index);
    if (piece.empty()) continue;
    Record& record = records_[around.situations[index]];
    const double pieces = record.pieces + kPaidAtFirst + 1;
    const double saves = std::min((record.saved + kPaidAtFirst) / pieces, 1.0) - kChance;
    const double unread = std::max(1 - (record.read + kPaidAtFirst / 2) / pieces, 0.0);
    gain += saves * stake - unread * in_sectors(piece);
    if (gain > best) {
      best = gain;
      edge = side == kForwards ? piece.end : piece.begin;
    }
    if (++record.pieces > kPiecesRemembered)
      record = {record.pieces / 2, record.saved / 2, record.read / 2};
  }
  return edge;
}

void Widener::note_read(SectorRange range) {
  const Lock lock(mutex_);
  for (size_t i = 0; i < watched_gaps_.size(); ++i) {
    if (watched_gaps_[i].overlaps(range)) note_read(lock, watches_[i], range);
  }
}

void Widener::note_read(const Lock& lock, Watch& watch, SectorRange range) {
  for (size_t index = 0; index < watch.eighths_read.size(); ++index) {
    const SectorRange piece = watch.around.piece(index);
    const SectorRange part = piece.intersect(range);
    if (part.empty()) continue;
    Record& record = records_[watch.around.situations[index]];
    const auto fresh = static_cast<uint8_t>(eighths_of(piece, part) & ~watch.eighths_read[index]);
    watch.eighths_read[index] |= fresh;
    const float share = static_cast<float>(std::popcount(fresh)) / 8;
    record.read += share;
    if (watch.fetched.contains(piece))
      add_credit(lock, share * in_sectors(piece) * (1 + waste_per_use(lock)));

    // A read that goes on beyond the piece would have missed all the same.
    const bool ends_here =
        index / kSteps == kForwards ? range.end <= piece.end : range.begin >= piece.begin;
    const auto bit = static_cast<uint16_t>(1U << index);
    if (!ends_here || (watch.saved & bit) != 0) continue;
    watch.saved |= bit;
    ++record.saved;
  }
}

ByteCount Widener::usual_margin() const {
  const Lock lock(mutex_);
  return to_bytes(usual_margin_);
}

}  // namespace bcache
