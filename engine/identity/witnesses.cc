#include "engine/identity/witnesses.h"

#include <set>

namespace bcache {
namespace {

// As far as btrfs's superblock, the last of the common ones.
constexpr Sector kHead = to_sectors(68_KiB);
// Where partition tables, filesystems, RAID, LVM and LUKS have their UUIDs and counters. These
// are witnesses even if blank, since a disk that has something there is another.
constexpr std::array<uint64_t, 8> kTellingSectors = {0, 1, 2, 3, 4, 8, 64, 128};
constexpr Sector kFirstPartition = to_sectors(1_MiB);
constexpr Sector kSurveyRead = to_sectors(16_KiB);
constexpr uint64_t kSpreadReads = 13;
constexpr Duration kSurveyPatience = std::chrono::seconds(1);

SectorRange sector_at(Sector position) { return SectorRange::at(position, Sector(1)); }

class WitnessSurvey {
 public:
  WitnessSurvey(Runtime& runtime, BackingLink& link)
      : runtime_(runtime),
        link_(link),
        // The last sector is left out if it is short: its padding may become data.
        whole_(link.sectors().first(to_sectors(link.size()))) {}

  std::vector<Witness> run() {
    if (whole_.empty()) return {};
    std::vector<Probe> probes = {{whole_.first(kHead)}};
    if (whole_.length() > kHead) {
      probes.push_back({{whole_.end - kSurveyRead, whole_.end}});
      plan(probes, whole_.begin + kFirstPartition);
    }
    const size_t fixed = probes.size();
    const Sector stride = whole_.length() / kSpreadReads;
    for (uint64_t i = 0; i < kSpreadReads && whole_.length() > kHead; ++i) {
      plan(probes, whole_.begin + stride * i + Sector(runtime_.random() % stride.value));
    }
    // A backing that fails is served all the same, and gets witnesses when it is written.
    const Status read = read_probes(runtime_, link_, probes, fixed, kSurveyPatience);

    for (const uint64_t sector : kTellingSectors) take(probes[0], whole_.begin + Sector(sector));
    take_data(probes[0], kTellingSectors.size());
    for (const Probe& probe : std::span(probes).first(fixed).subspan(1)) {
      take(probe, whole_.end - Sector(1));
      take(probe, whole_.begin + kFirstPartition);
      take(probe, whole_.begin + kFirstPartition + Sector(2));
      take_data(probe, 1);
    }
    for (const Probe& probe : std::span(probes).subspan(fixed)) {
      if (take_data(probe, 1) == 0) take(probe, probe.range.begin);
    }
    if (read && with_data_ < kEnoughWithData) look_between_holes();
    return std::move(witnesses_);
  }

 private:
  void plan(std::vector<Probe>& probes, Sector near) const {
    const SectorRange range =
        SectorRange::at(near.round_down(Extent::kChunk), kSurveyRead).intersect(whole_);
    if (!range.empty()) probes.push_back({range});
  }

  // False if the probe lacks that sector, or it is a witness already.
  bool take(const Probe& probe, Sector position) {
    const Sector offset = position - whole_.begin;
    if (!probe.was_read() || !probe.range.contains(sector_at(position)) ||
        witnesses_.size() == kSurveySlots ||
        std::ranges::find(witnesses_, offset, &Witness::offset) != witnesses_.end()) {
      return false;
    }
    const ConstBytes sector = probe.part(sector_at(position));
    witnesses_.push_back(Witness::sure_of(offset, Witness::checksum_of(sector)));
    with_data_ += is_zero(sector) ? 0 : 1;
    return true;
  }

  // Takes up to `most` sectors that are not zero, and returns how many.
  size_t take_data(const Probe& probe, size_t most) {
    size_t taken = 0;
    for (Sector at = probe.range.begin; probe.was_read() && at < probe.range.end && taken < most;
         at += Sector(1)) {
      if (!is_zero(probe.part(sector_at(at))) && take(probe, at)) ++taken;
    }
    return taken;
  }

  // Reads at random mostly miss the data of a sparse disk.
  void look_between_holes() {
    constexpr int kMostQuestions = 4;
    std::vector<Probe> probes;
    ByteRange rest = link_.bytes_of(whole_);
    for (int asked = 0; asked < kMostQuestions && !rest.empty() &&
                        probes.size() < kEnoughWithData && link_.info().can_report_holes;
         ++asked) {
      const auto runs = link_.block_status({rest}, Urgency::kBackground);
      if (!runs) break;
      for (const Allocation& run : *runs) {
        if (!run.zero && probes.size() < kEnoughWithData)
          plan(probes, link_.sectors_covering(run.range).begin);
      }
      rest.begin = runs->back().range.end;
    }
    read_probes(runtime_, link_, probes, 1, kSurveyPatience).ignore();  // As above.
    for (const Probe& probe : probes) take_data(probe, 1);
  }

  Runtime& runtime_;
  BackingLink& link_;
  const SectorRange whole_;
  std::vector<Witness> witnesses_;
  size_t with_data_ = 0;
};

}  // namespace

std::vector<Witness> survey_witnesses(Runtime& runtime, BackingLink& link) {
  return WitnessSurvey(runtime, link).run();
}

std::vector<Probe> plan_witness_probes(const std::vector<Witness>& witnesses, VolumeId volume) {
  std::vector<Sector> positions;
  for (const Witness& witness : witnesses) {
    if (witness.is_used()) positions.push_back(volume.span().begin + witness.offset);
  }
  std::ranges::sort(positions);
  std::vector<Probe> probes;
  for (const Sector position : positions) {
    if (probes.empty() || position >= probes.back().range.begin + kHead)
      probes.push_back({sector_at(position)});
    probes.back().range.end = position + Sector(1);
  }
  return probes;
}

std::vector<Witness> hear_witnesses(std::vector<Witness> witnesses, VolumeId volume,
                                    std::span<const Probe> probes, Testimony& testimony) {
  // The sectors of a block are written together, so they have one vote. Else a few writes to the
  // start of a disk, where most witnesses are, would outvote all the rest of it.
  std::set<Sector> blocks_with_data;
  std::set<Sector> sure_blocks_with_data;
  std::set<Sector> unsure_blocks;
  for (Witness& witness : witnesses) {
    const SectorRange sector = sector_at(volume.span().begin + witness.offset);
    const auto probe = std::ranges::find_if(
        probes, [&](const Probe& each) { return each.was_read() && each.range.contains(sector); });
    if (!witness.is_used() || probe == probes.end()) continue;
    const uint32_t found = Witness::checksum_of(probe->part(sector));
    const Sector block = witness.offset.round_down(Extent::kChunk);
    if (witness.allows(found)) {
      ++testimony.matches;
      const bool has_data = !is_zero(probe->part(sector));
      if (has_data && blocks_with_data.insert(block).second) ++testimony.matches_with_data;
      if (has_data && witness.state == Witness::State::kSure &&
          sure_blocks_with_data.insert(block).second)
        ++testimony.sure_matches_with_data;
    } else if (witness.state == Witness::State::kUnsure) {
      if (unsure_blocks.insert(block).second) ++testimony.unsure_mismatches;
    } else if (!testimony.contradiction) {
      testimony.contradiction = to_bytes(witness.offset);
    }
    witness = Witness::sure_of(witness.offset, found);
  }
  return witnesses;
}

}  // namespace bcache
