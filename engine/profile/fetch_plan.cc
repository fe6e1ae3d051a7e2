#include "engine/profile/fetch_plan.h"

namespace bcache {
namespace {

constexpr Sector kWidestGap = to_sectors(256_KiB);
constexpr uint64_t kGapPercent = 50;

struct Piece {
  SectorRange range;
  size_t turn = 0;
  bool joins_next = false;
};

// `pieces` ascend.
void choose_joins(std::vector<Piece>& pieces, Sector request, Sector allowance) {
  std::vector<std::pair<Sector, size_t>> gaps;
  for (size_t i = 0; i + 1 < pieces.size(); ++i) {
    const SectorRange gap{pieces[i].range.end, pieces[i + 1].range.begin};
    if (gap.length() <= kWidestGap && pieces[i].range.begin / request == gap.end / request)
      gaps.emplace_back(gap.length(), i);
  }
  std::ranges::sort(gaps);
  for (const auto& [width, before] : gaps) {
    if (width > allowance) break;
    allowance -= width;
    pieces[before].joins_next = true;
  }
}

}  // namespace

FetchPlan plan_fetches(const Profile& profile, const FetchLimits& limits) {
  FetchPlan plan;
  std::vector<Piece> pieces;
  Sector total;
  for (const SectorRange range : profile.ranges) {
    const SectorRange on_disk = range.intersect({Sector(), limits.disk});
    SectorRange rest = on_disk.first(limits.room - total);
    plan.left_out += on_disk.length() - rest.length();
    total += rest.length();
    for (; !rest.empty(); rest.begin = pieces.back().range.end)
      pieces.push_back({rest.first(limits.request - rest.begin % limits.request), pieces.size()});
  }

  std::ranges::sort(pieces, {}, [](const Piece& piece) { return piece.range.begin; });
  choose_joins(pieces, limits.request, std::min(total * kGapPercent / 100, limits.room - total));
  std::vector<Piece> joined;
  for (const Piece& piece : pieces) {
    if (joined.empty() || !joined.back().joins_next) {
      joined.push_back(piece);
      continue;
    }
    Piece& last = joined.back();
    last = {{last.range.begin, piece.range.end}, std::min(last.turn, piece.turn), piece.joins_next};
  }

  std::ranges::sort(joined, {}, &Piece::turn);
  for (const Piece& piece : joined) plan.fetches.push_back(piece.range);
  return plan;
}

}  // namespace bcache
