#include "engine/identity/fingerprint.h"

#include "engine/base/parallel.h"

namespace bcache {
namespace {

// As far as btrfs's superblock, the last of the common ones.
constexpr Sector kHead = to_sectors(68_KiB);
constexpr Sector kFirstPartition = to_sectors(1_MiB);
// Where partition tables, filesystems, RAID, LVM and LUKS have their UUIDs and counters. These are
// sampled even if blank, since a disk that has something there is another.
constexpr std::array<uint64_t, 10> kTellingSectors = {
    0, 1, 2, 3, 4, 8, 64, 128, kFirstPartition.value, kFirstPartition.value + 2};
constexpr size_t kSamplesOfHeadsData = 8;
constexpr Sector kProbeLength = to_sectors(16_KiB);
constexpr uint64_t kSpreadProbes = 13;

struct Probe {
  SectorRange range;
  ByteVector data;  // Empty unless it has been read.

  bool was_read() const { return !data.empty(); }
  bool has(Sector at) const { return was_read() && range.begin <= at && at < range.end; }
  ConstBytes sector(Sector at) const {
    return slice(ConstBytes(data), range, SectorRange::at(at, Sector(1)));
  }
};

// Many at a time, so that a remote backing answers in a few round trips.
Status read_probes(Runtime& runtime, BackingLink& link, std::span<Probe> probes, size_t required) {
  constexpr size_t kMostReaders = 16;
  constexpr size_t kReadsPerFailure = 4;
  // Each may have waited for a timeout, so after this many an outage is not tried further.
  constexpr size_t kFailuresToGiveUp = 4;
  const TimePoint deadline = runtime.now() + std::chrono::seconds(1);
  Mutex mutex;
  size_t begun = 0;
  size_t failures = 0;
  Error error;
  const auto fails_often = [&] { return failures * kReadsPerFailure > begun; };

  const size_t readers = std::min<size_t>({link.info().parallelism, kMostReaders, probes.size()});
  run_in_parallel(runtime, "bcache-probe", readers, [&] {
    Lock lock(mutex);
    while (begun < probes.size() && (begun < required || runtime.now() < deadline) &&
           (failures < kFailuresToGiveUp || !fails_often())) {
      Probe& probe = probes[begun++];
      lock.unlock();
      probe.data.resize(to_bytes(probe.range.length()).value);
      const Status read = link.inspect(probe.range, probe.data);
      lock.lock();
      if (read) continue;
      probe.data.clear();
      ++failures;
      error = read.error();
    }
  });
  return fails_often() ? Status(error) : Status();
}

// Reads that cover those of `samples` which lie within `disk`, in ascending order.
std::vector<Probe> probes_for(std::span<const Sample> samples, SectorRange disk) {
  std::vector<Sector> positions;
  for (const Sample& sample : samples) {
    if (sample.is_used() && sample.offset < disk.length())
      positions.push_back(disk.begin + sample.offset);
  }
  std::ranges::sort(positions);
  std::vector<Probe> probes;
  for (const Sector at : positions) {
    if (probes.empty() || at >= probes.back().range.begin + kHead) probes.push_back({{at, at}});
    probes.back().range.end = at + Sector(1);
  }
  return probes;
}

}  // namespace

std::vector<Sample> take_fingerprint(Runtime& runtime, BackingLink& link) {
  // The last sector is left out if it is short: its padding may become data.
  const SectorRange disk = link.whole_sectors();
  if (disk.empty()) return {};
  std::vector<Probe> probes = {{disk.first(kHead)}};
  const auto plan = [&](Sector near) {
    const auto range = SectorRange::at(near.round_down(Extent::kChunk), kProbeLength);
    if (disk.length() > kHead && range.overlaps(disk)) probes.push_back({range.intersect(disk)});
  };
  if (disk.length() > kHead) probes.push_back({{disk.end - kProbeLength, disk.end}});
  plan(disk.begin + kFirstPartition);
  const size_t fixed = probes.size();
  const Sector stride = disk.length() / kSpreadProbes;
  for (uint64_t i = 0; i < kSpreadProbes && stride; ++i)
    plan(disk.begin + stride * i + Sector(runtime.random() % stride.value));
  // A backing that fails is served all the same, and is sampled later.
  read_probes(runtime, link, probes, fixed).ignore();

  std::vector<Sample> samples;
  const auto take = [&](const Probe& probe, Sector at) {
    const bool is_new = probe.has(at) && samples.size() < kSurveySlots &&
                        std::ranges::count(samples, at - disk.begin, &Sample::offset) == 0;
    if (is_new)
      samples.push_back(Sample::sure_of(at - disk.begin, Sample::checksum_of(probe.sector(at))));
    return is_new;
  };
  for (const Probe& probe : probes) {
    for (const uint64_t sector : kTellingSectors) take(probe, disk.begin + Sector(sector));
    take(probe, disk.end - Sector(1));
    size_t wanted = &probe == probes.data() ? kSamplesOfHeadsData : 1;
    for (Sector at = probe.range.begin; wanted != 0 && probe.has(at); at += Sector(1)) {
      if (!is_zero(probe.sector(at)) && take(probe, at)) --wanted;
    }
    if (wanted != 0) take(probe, probe.range.begin);
  }
  return samples;
}

SampleResult check_fingerprint(Runtime& runtime, BackingLink& link, std::vector<Sample> samples,
                               size_t required, size_t most) {
  const SectorRange disk = link.whole_sectors();
  const size_t surveyed = std::min(samples.size(), kSurveySlots);
  std::vector<Probe> probes = probes_for(std::span(samples).first(surveyed), disk);
  const std::vector<Probe> of_writes = probes_for(std::span(samples).subspan(surveyed), disk);
  probes.insert(probes.begin() + (probes.empty() ? 0 : 1), of_writes.begin(), of_writes.end());
  probes.resize(std::min(probes.size(), most));

  SampleResult result{read_probes(runtime, link, probes, required)};
  result.has_read_all = std::ranges::all_of(
      std::span(probes).first(std::min(probes.size(), required)), &Probe::was_read);
  for (Sample& sample : samples) {
    const Sector at = disk.begin + sample.offset;
    if (at >= disk.end) sample = {};
    const auto probe = std::ranges::find_if(probes, [&](const Probe& it) { return it.has(at); });
    if (!sample.is_used() || probe == probes.end()) continue;
    const uint32_t found = Sample::checksum_of(probe->sector(at));
    if (sample.allows(found)) {
      result.has_match = true;
      result.has_match_with_data |= !is_zero(probe->sector(at));
    } else if (sample.state == Sample::State::kUnsure) {
      result.has_unsure_mismatch = true;
    } else if (!result.contradiction) {
      result.contradiction = to_bytes(sample.offset);
    }
    sample = Sample::sure_of(sample.offset, found);
  }
  result.as_found = std::move(samples);
  return result;
}

}  // namespace bcache
