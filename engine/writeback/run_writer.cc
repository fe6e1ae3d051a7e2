#include "engine/writeback/run_writer.h"

namespace bcache {

Result<WrittenRun> RunWriter::write(SectorRange range) {
  return write(range, [&](SectorRange rest, std::vector<Extent>& extents) -> Status {
    if (devices_.failed()) return devices_.failure();
    TRY(map_.lookup(rest, extents));
    // Else a crash could leave the backing with a part of a write that the cache has none of.
    const bool commits = std::ranges::any_of(extents, &Extent::dirty) &&
                         env_.runtime.upholds(Rule::kCommitBeforeWriteback);
    return commits ? map_.make_durable(rest) : Status();
  });
}

Result<WrittenRun> RunWriter::rescue(SectorRange range) {
  return write(range, [&](SectorRange rest, std::vector<Extent>& extents) -> Status {
    TRY(map_.lookup(rest.intersect(range), extents));
    std::erase_if(extents, [](const Extent& extent) { return !extent.dirty; });
    return {};
  });
}

Result<WrittenRun> RunWriter::write(SectorRange asked, const Source& source) {
  const bool excludes = env_.runtime.upholds(Rule::kExcludeWriteback);
  const RunShape units = shape();
  const SectorRange range = units.grid.widen(asked).intersect(units.volume);
  WrittenRun written{link_.lock(excludes ? range : SectorRange()), flusher_.failures(), range};

  for (SectorRange rest = range; !rest.empty();) {
    std::vector<Extent> extents;
    TRY(source(rest, extents));
    const std::vector<WriteRun> runs = plan_runs(extents, units);
    if (runs.empty()) break;

    const WriteRun& run = runs.front();
    std::erase_if(extents, [&](const Extent& extent) { return !extent.range.overlaps(run.range); });
    for (Extent& extent : extents) extent.clip(run.range);
    if (run.kind == ExtentKind::kData) {
      const AlignedBuffer data(to_bytes(run.range.length()));
      if (!gather(extents, run.range, data.bytes(), written.unreadable)) continue;
      TRY(write_data(run.range, data.bytes(), extents, written.flush_failures));
    } else {
      TRY(link_.zero(run.range, {.may_trim = run.kind == ExtentKind::kHole}, Urgency::kBackground));
    }
    std::copy_if(extents.begin(), extents.end(), std::back_inserter(written.extents),
                 [](const Extent& extent) { return extent.dirty; });
    rest.begin = run.range.end;
  }
  written.watch.relax();
  return written;
}

// Reads `extents` into `data`, and leaves only those that were read. False if some have moved.
bool RunWriter::gather(std::vector<Extent>& extents, SectorRange range, Bytes data,
                       std::vector<SectorRange>& unreadable) {
  std::vector<Extent> were_read;
  std::vector<SectorRange> failed;
  while (!extents.empty()) {
    std::vector<ExtentRead> reads;
    reads.reserve(extents.size());
    for (const Extent& extent : extents)
      reads.push_back({&extent, slice(data, range, extent.range)});
    reader_.read(reads, false);

    std::vector<Extent> again;
    for (const ExtentRead& read : reads) {
      const Extent& extent = *read.extent;
      if (read.succeeded()) {
        were_read.push_back(extent);
      } else if (extent.dirty && read.outcome == ReadOutcome::kReclaimed) {
        return false;
      } else if (extent.dirty && extent.chunks() > 1) {
        for (const Extent& chunk : extent.split_into_chunks()) again.push_back(chunk);
      } else if (extent.dirty) {
        failed.push_back(extent.range);
      }
    }
    extents = std::move(again);
  }
  std::sort(were_read.begin(), were_read.end(),
            [](const Extent& a, const Extent& b) { return a.range.begin < b.range.begin; });
  extents = std::move(were_read);
  unreadable.insert(unreadable.end(), failed.begin(), failed.end());
  return true;
}

// What the cache does not know of the run is read from the backing, in one request.
Status RunWriter::write_data(SectorRange range, Bytes data, const std::vector<Extent>& known,
                             uint64_t flush_failures) {
  const auto dirty = std::ranges::find_if(known, &Extent::dirty);
  if (dirty == known.end()) return {};
  if (const std::vector<SectorRange> gaps = gaps_between(known, range); !gaps.empty()) {
    const SectorRange hull{gaps.front().begin, gaps.back().end};
    const AlignedBuffer present(to_bytes(hull.length()));
    TRY(link_.read(hull, present.bytes(), Urgency::kBackground));
    for (const SectorRange gap : gaps) {
      copy_bytes(slice(data, range, gap), slice(present.bytes(), hull, gap));
    }
  }
  return link_.rewrite(range, data, dirty->range,
                       [&] { return flusher_.failures() == flush_failures; });
}

Status RunWriter::mark_clean(WrittenRun& run) {
  if (flusher_.failures() != run.flush_failures) {
    return Error{EIO, "a flush of the backing failed, and may have dropped the write"};
  }
  // A write around the cache has been there since; what it left dirty is written again.
  if (run.extents.empty() || !run.watch.secure()) return {};

  const bool compares = env_.runtime.upholds(Rule::kCleanOnlyUnchanged);
  for (const Extent& sent : run.extents) {
    const auto clean = [&](const Lock& /*lock*/, Extent& current) {
      current.dirty = compares && !current.is_part_of(sent);
      return !current.dirty;
    };
    TRY(map_.edit(sent.range, clean, true));
  }
  run.watch.relax();
  return {};
}

}  // namespace bcache
