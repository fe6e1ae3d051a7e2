#include "engine/control/statistics_table.h"

#include <cmath>
#include <deque>

#include "engine/base/runtime.h"
#include "engine/control/settings_table.h"

namespace bcache {
namespace {

using enum Measure;

uint64_t number(uint64_t value) { return value; }
uint64_t excess(uint64_t value, uint64_t over) { return value - std::min(value, over); }

// To two decimals.
double percent_of(uint64_t part, uint64_t whole) {
  if (whole == 0) return 0;
  return std::round(1e4 * static_cast<double>(part) / static_cast<double>(whole)) / 100;
}

// Reads the sum of some of a report's counters.
template <typename... Counter>
auto sum_of(Counter... counter) {
  return [=](const auto& report) { return (report.counters[counter] + ...); };
}

// Reads a member of a report.
template <typename Report>
auto size_in(ByteCount Report::*member) {
  return [=](const Report& report) { return (report.*member).value; };
}

template <typename Enum>
std::string word_for(Enum value, std::initializer_list<const char*> words) {
  return words.begin()[static_cast<size_t>(value)];
}

StatisticValue seconds_to_clean(const VolumeReport& volume) {
  if (!owed_to_backing(volume)) return 0.0;
  if (!volume.writeback_throughput) return {};
  return std::ceil(static_cast<double>(volume.writeback_unsent.value) /
                   static_cast<double>(volume.writeback_throughput.value));
}

// Only a journaled backing is from any one moment.
StatisticValue seconds_behind(const VolumeReport& volume) {
  if (!volume.reserved) return {};
  const WallTime now = system_time();
  return to_seconds(age_of(volume.behind_since.value_or(now), now));
}

StatisticValue seconds_to_fill(const FillReport& fill) {
  if (fill.state == FillState::kComplete) return 0.0;
  if (fill.state != FillState::kFilling || !fill.throughput) return {};
  return std::ceil(static_cast<double>(fill.left.value) /
                   static_cast<double>(fill.throughput.value));
}

// Reads a figure that only bcache-warm=all keeps.
template <typename Read>
auto of_fill(Read read) {
  return [=](const VolumeReport& volume) {
    return volume.fill.size ? read(volume.fill) : StatisticValue();
  };
}

// The smaller device of a mirror limits it.
uint64_t cache_size(const CacheReport& cache) {
  if (cache.devices.empty()) return 0;
  return cache.geometry.bucket_size.value *
         std::ranges::min(cache.devices, {}, &DeviceReport::buckets).buckets;
}

StatisticValue larger_cache_helps(const SizeForecast& forecast) {
  using enum SizeForecast::Verdict;
  if (forecast.verdict == kTooFewReads) return {};
  return forecast.verdict == kLargerHelps || forecast.verdict == kLargerHelpsBytes;
}

// A family, with a member for each point of the curve.
void add_curve(std::vector<StatisticOf<SizeForecast>>& table, std::string (*name_of)(size_t),
               std::string_view help, HitCurve SizeForecast::*curve) {
  static std::deque<std::string> names;
  for (size_t point = 0; point < kCurveSizes.size(); ++point) {
    table.push_back(
        {{names.emplace_back(name_of(point)), kPercent, help}, [=](const SizeForecast& forecast) {
           const std::optional<double> share = (forecast.*curve)[point];
           return share ? std::round(*share * 1e3) / 10 : StatisticValue();
         }});
  }
}

}  // namespace

bool is_other_half_unseen(const CacheReport& cache) {
  return cache.names_one_half && std::ranges::any_of(cache.devices, [](const DeviceReport& device) {
           return device.state == DeviceState::kMissing && device.was_active;
         });
}

bool is_degraded(const CacheReport& cache) {
  return !is_other_half_unseen(cache) &&
         std::ranges::any_of(cache.devices, [](const DeviceReport& device) {
           return device.state != DeviceState::kActive;
         });
}

std::span<const StatisticOf<ServerReport>> server_statistics() {
  using R = const ServerReport&;
  static const std::vector<StatisticOf<ServerReport>> table = {
      {{"running", kFlag, "Whether a server holds the cache."}, [](R r) { return r.running; }},
      {{"pid", kNumber, "The server's process."},
       [](R r) { return r.running ? r.pid : StatisticValue(); }},
      {{"uptime", kSeconds, "How long the server has run."},
       [](R r) { return r.running ? std::floor(to_seconds(r.uptime)) : StatisticValue(); }},
      {{"clients", kNumber, "The connections that it has."}, [](R r) { return r.clients; }},
      {{"stopping", kFlag, "Whether it has been told to stop."}, [](R r) { return r.is_stopping; }},
  };
  return table;
}

std::span<const StatisticOf<CacheReport>> cache_statistics() {
  using R = const CacheReport&;
  using enum CacheCounter;
  constexpr std::string_view kBucketsHelp = "Buckets, by what they hold.";
  static const std::vector<StatisticOf<CacheReport>> table = {
      {{"uuid", kText, "The cache's identity."}, [](R r) { return r.uuid.to_string(); }},
      {{"label", kText, "The cache's name for people."}, [](R r) { return r.label; }},
      {{"format_version", kNumber, "The version of the on-disk format."},
       [](R r) { return number(r.format_version); }},
      {{"stopped_cleanly", kFlag, "Whether the last server stopped in good order."},
       [](R r) { return r.stopped_cleanly; }},
      {{"retired", kFlag, "Whether errors have taken the cache out of service."},
       [](R r) { return !r.retirement.empty(); }},
      {{"retired_because", kText, "Why it was retired."}, [](R r) { return r.retirement; }},
      {{"was_retired", kFlag, "Whether errors took it out of service under its last server."},
       [](R r) { return r.was_retired; }},
      {{"degraded", kFlag, "Whether half of a mirror is lost or being rebuilt."}, is_degraded},
      {{"outdated", kFlag, "Whether this is a half that the mirror went on without."},
       [](R r) { return r.is_outdated; }},
      {{"dirty_data_given_up", kFlag,
        "Whether any was, by force, since a backing was last opened."},
       [](R r) { return r.has_just_given_up; }},

      {{"bucket_size", kBytes, "The unit of allocation."},
       [](R r) { return r.geometry.bucket_size.value; }},
      {{"block_size", kBytes, "The smallest write to the cache."},
       [](R r) { return r.geometry.block_size.value; }},
      {{"btree_node_size", kBytes, "The size of a node of the index."},
       [](R r) { return r.geometry.node_size.value; }},
      {{"journal_size", kBytes, "The size of the journal."},
       [](R r) { return r.geometry.journal_size.value; }},
      {{"cache_size", kBytes, "The size of the cache, with its journal."}, cache_size},
      {{"capacity", kBytes, "The room for data and the index."},
       [](R r) { return r.geometry.bucket_size.value * r.buckets.total(); }},
      {{"cached_data", kBytes, "Live data in the cache, clean and dirty."},
       size_in(&CacheReport::cached)},
      {{"disks_set_aside", kNumber, "Earlier disks of a single export that the cache remembers."},
       [](R r) { return r.parked_volumes; }},
      {{"cache_full_percent", kPercent, "How full it is. At 100, new data evicts old."},
       [](R r) {
         const ByteCount used =
             r.geometry.bucket_size * (r.buckets.total() - r.buckets.free - r.buckets.empty);
         return r.unused ? std::min(percent_of(used.value, (used + r.unused).value), 99.99) : 100.0;
       }},
      {{"cache_available_percent", kPercent, "The share of buckets that are free or only clean."},
       [](R r) { return percent_of(r.buckets.free + r.buckets.clean, r.buckets.total()); }},
      {{"buckets_by_content.free", kNumber, kBucketsHelp}, [](R r) { return r.buckets.free; }},
      {{"buckets_by_content.clean", kNumber, kBucketsHelp}, [](R r) { return r.buckets.clean; }},
      {{"buckets_by_content.held", kNumber, kBucketsHelp}, [](R r) { return r.buckets.held; }},
      {{"buckets_by_content.metadata", kNumber, kBucketsHelp},
       [](R r) { return r.buckets.metadata; }},

      {{"tree_depth", kNumber, "The levels of the index above its leaves."},
       [](R r) { return number(r.index.depth); }},
      {{"btree_nodes", kNumber, "The nodes of the index."}, [](R r) { return r.index.nodes; }},
      {{"btree_keys", kNumber, "The keys in the index, as last written."},
       [](R r) { return r.index.keys; }},
      {{"btree_used_percent", kPercent, "How full the nodes are."},
       [](R r) {
         return percent_of(r.index.key_bytes.value, r.geometry.node_size.value * r.index.nodes);
       }},
      {{"root_usage_percent", kPercent, "How full the root node is."},
       [](R r) { return percent_of(r.index.root_bytes.value, r.geometry.node_size.value); }},
      {{"btree_cache_size", kBytes, "The memory that nodes take."},
       [](R r) { return r.index.memory.value; }},
      {{"average_key_size", kBytes, "The data that a key stands for, on average."},
       [](R r) { return r.index.keys == 0 ? 0 : r.cached.value / r.index.keys; }},
      {{"active_journal_entries", kNumber, "The journal entries that a restart would replay."},
       [](R r) { return r.journal_entries; }},
      {{"journal_used", kBytes, "The part of the journal that they take."},
       size_in(&CacheReport::journal_used)},

      {{"journal_commits", kEventCount, "Journal entries written."}, sum_of(kCommits)},
      {{"checkpoints", kEventCount, "Times that the index was saved."}, sum_of(kCheckpoints)},
      {{"btree_node_reads", kEventCount, "Nodes read."}, sum_of(kNodeReads)},
      {{"btree_node_writes", kEventCount, "Writes to nodes."}, sum_of(kNodeWrites)},
      {{"btree_node_splits", kEventCount, "Nodes split."}, sum_of(kNodeSplits)},
      {{"btree_node_joins", kEventCount, "Nodes joined."}, sum_of(kNodeJoins)},
      {{"btree_blind_writes", kEventCount, "Keys added to a leaf without reading it."},
       sum_of(kBlindWrites)},
      {{"evicted_buckets", kEventCount, "Buckets reclaimed with clean data in them."},
       sum_of(kEvictedBuckets)},
      {{"gc_runs", kEventCount, "Passes of garbage collection."}, sum_of(kGcRuns)},
      {{"gc_moved", kByteCount, "Data moved to free a bucket."}, sum_of(kMovedBytes)},
      {{"carried_over", kByteCount, "Hot data saved from a bucket about to be reclaimed."},
       sum_of(kCarriedBytes)},
      {{"memory_hit_bytes", kByteCount, "Data served from memory."}, sum_of(kMemoryHitBytes)},
  };
  return table;
}

std::span<const StatisticOf<VolumeReport>> volume_properties() {
  using R = const VolumeReport&;
  static const std::vector<StatisticOf<VolumeReport>> table = {
      {{"name", kText, "The export name."}, [](R r) { return r.name; }},
      {{"label", kText, "The volume's name for people."}, [](R r) { return r.label; }},
      {{"id", kText, "The name given to the backing's content."}, [](R r) { return r.id; }},
      {{"served_as", kText, "The filters, plugin and parameters of its backing, without secrets."},
       [](R r) { return r.served_as; }},
      {{"size", kBytes, "The size of the export."}, size_in(&VolumeReport::size)},
      {{"thin", kFlag, "Whether it lives on the cache alone."}, [](R r) { return r.thin; }},
      {{"labelled", kFlag, "Whether its backing carries a label."},
       [](R r) { return r.kind == BackingKind::kLabelled; }},
      {{"vouched_by", kText,
        "What shows that its backing is unchanged: file times, HTTP validator, header, bcache-id "
        "or nothing."},
       [](R r) { return r.voucher; }},
      {{"journaled", kFlag, "Whether its backing ends with a journal."},
       [](R r) { return r.kind == BackingKind::kJournaled; }},
      {{"takeover", kText, "If this server took it over: from whom, and from what moment."},
       [](R r) { return r.takeover; }},
      {{"handover", kText, "Its part in a handover: offered, handed over, waiting or arriving."},
       [](R r) { return r.handover; }},
      {{"attached", kFlag, "Whether the server has it open."}, [](R r) { return r.attached; }},
      {{"writable", kFlag, "Whether a writable client or a drain has let writeback begin."},
       [](R r) { return r.writable; }},
      {{"readahead_size", kBytes, "The present size of a speculative fetch."},
       size_in(&VolumeReport::readahead)},
      {{"backing_latency", kSeconds, "The backing's recent latency."},
       [](R r) { return to_seconds(r.backing_latency); }},
  };
  return table;
}

std::span<const StatisticOf<VolumeReport>> volume_statistics() {
  using R = const VolumeReport&;
  using F = const FillReport&;
  using enum VolumeCounter;
  constexpr std::string_view kBypassHelp = "Data that went around the cache, by reason.";
  static const std::vector<StatisticOf<VolumeReport>> table = {
      {{"state", kText, "No cache, clean, dirty or inconsistent."},
       [](R r) {
         return word_for(r.state, {"no cache", "clean", "dirty", "inconsistent"});
       }},
      {{"cache_mode", kText, "The mode in force."},
       [](R r) { return std::string(mode_name(r.mode)); }},
      {{"backing_complete", kFlag, "Whether the backing has all the data."},
       [](R r) { return r.state == VolumeState::kClean || r.state == VolumeState::kNoCache; }},
      {{"backing_answers", kFlag, "False during an outage of the backing."},
       [](R r) { return !r.health.outage; }},
      {{"backing_state", kText, "ok, slow, busy, silent, down or refusing."},
       [](R r) { return std::string(kBackingStateNames[static_cast<size_t>(r.health.state)]); }},
      {{"backing_outage", kSeconds, "For how long the backing has not answered."},
       [](R r) { return std::floor(to_seconds(r.health.outage.value_or(Duration()))); }},
      {{"offline", kFlag, "Whether clients are served although the backing was never reached."},
       [](R r) { return r.offline; }},
      {{"dirty_data", kBytes, "What the backing still lacks."},
       [](R r) { return owed_to_backing(r).value; }},
      {{"thin_data", kBytes, "The space that a thin volume uses."},
       [](R r) { return (r.thin ? r.dirty : r.thin_total).value; }},
      {{"disputed", kFlag,
        "Whether something else has changed the backing, which takes no writes."},
       [](R r) { return r.disputed; }},
      {{"dirty_target", kBytes, "The dirty data that writeback aims to leave."},
       size_in(&VolumeReport::dirty_target)},
      {{"pinned_data", kBytes, "The size of the pinned ranges."}, size_in(&VolumeReport::pinned)},
      {{"writeback_rate", kBytesPerSecond, "The rate that writeback is allowed."},
       size_in(&VolumeReport::writeback_rate)},
      {{"writeback_throughput", kBytesPerSecond, "The rate that writeback has lately reached."},
       size_in(&VolumeReport::writeback_throughput)},
      {{"writeback_time_left", kSeconds, "How long the dirty data takes at that rate."},
       seconds_to_clean},
      {{"writeback_failing", kFlag, "Whether the backing is refusing writeback."},
       [](R r) { return !r.writeback_error.empty(); }},
      {{"writeback_error", kText, "Its error."}, [](R r) { return r.writeback_error; }},
      {{"writeback_warning", kText, "Why dirty data may not be taken, or not be written back."},
       [](R r) { return r.warning; }},
      {{"writeback_errors", kEventCount, "Writeback requests that failed."},
       sum_of(kWritebackErrors)},
      {{"written_back", kByteCount, "Dirty data written to the backing."}, sum_of(kWritebackBytes)},
      {{"backing_age", kSeconds, "How old the disk would be if it were taken over now."},
       seconds_behind},
      {{"backing_journal_size", kBytes, "The part of a journaled backing that is reserved."},
       size_in(&VolumeReport::reserved)},
      {{"epochs_waiting", kNumber, "Epochs that have yet to go out to a journaled backing."},
       [](R r) { return r.epochs_waiting; }},
      {{"epochs_sent", kEventCount, "Epochs that have gone out."}, sum_of(kEpochsSent)},

      {{"profile_left", kBytes, "What is still to be loaded of the profile of bcache-warm."},
       size_in(&VolumeReport::profile_left)},
      {{"fill_state", kText, "Off, waiting, checking, filling, paused, no room or complete."},
       [](R r) {
         return word_for(r.fill.state, {"off", "complete", "checking", "waiting", "filling",
                                        "paused", "no room"});
       }},
      {{"wholly_local", kFlag, "Whether all of the disk is in the cache."},
       of_fill([](F f) { return f.state == FillState::kComplete; })},
      {{"fill_left", kBytes, "What is not in the cache yet."},
       of_fill([](F f) { return f.left.value; })},
      {{"fill_percent", kPercent, "The share of the disk that is."},
       of_fill([](F f) { return percent_of((f.size - f.left).value, f.size.value); })},
      {{"fill_room", kBytes, "The unused space that the filling may still take."},
       of_fill([](F f) { return f.room.value; })},
      {{"fill_throughput", kBytesPerSecond, "The rate that the filling has lately reached."},
       of_fill([](F f) { return f.throughput.value; })},
      {{"fill_time_left", kSeconds, "How long the rest takes at that rate."},
       of_fill(seconds_to_fill)},
      {{"fill_error", kText, "Why a part could not be fetched."}, [](R r) { return r.fill.error; }},

      {{"served_data_percent", kPercent, "The share of all data read that came from the cache."},
       [](R r) { return percent_of(r.counters[kHitBytes], r.counters[kReadBytes]); }},
      {{"served_reads_percent", kPercent, "The share of all reads that did not need the backing."},
       [](R r) {
         return percent_of(sum_of(kHits, kBypassHits)(r),
                           sum_of(kHits, kBypassHits, kMisses, kBypassMisses)(r));
       }},
      {{"cache_hits", kEventCount, "Reads served wholly from the cache."}, sum_of(kHits)},
      {{"cache_misses", kEventCount, "Reads that needed the backing."}, sum_of(kMisses)},
      {{"cache_hit_ratio", kPercent, "The share of those reads that were hits."},
       [](R r) { return percent_of(r.counters[kHits], sum_of(kHits, kMisses)(r)); }},
      {{"cache_bypass_hits", kEventCount, "Bypassing reads that the cache could serve."},
       sum_of(kBypassHits)},
      {{"cache_bypass_misses", kEventCount, "Bypassing reads that needed the backing."},
       sum_of(kBypassMisses)},
      {{"cache_miss_collisions", kEventCount, "Fills dropped because a write overtook them."},
       sum_of(kMissCollisions)},
      {{"cache_readaheads", kEventCount, "Speculative fetches."}, sum_of(kReadaheads)},
      {{"cache_read_races", kEventCount, "Reads repeated because their bucket was reclaimed."},
       sum_of(kReadRaces)},
      {{"bypassed", kByteCount, "Data that went around the cache."},
       sum_of(kBypassedSequential, kBypassedCongested, kBypassedMode, kBypassedFull,
              kBypassedFailed)},
      {{"bypassed_by_reason.sequential", kByteCount, kBypassHelp}, sum_of(kBypassedSequential)},
      {{"bypassed_by_reason.congested", kByteCount, kBypassHelp}, sum_of(kBypassedCongested)},
      {{"bypassed_by_reason.mode", kByteCount, kBypassHelp}, sum_of(kBypassedMode)},
      {{"bypassed_by_reason.full", kByteCount, kBypassHelp}, sum_of(kBypassedFull)},
      {{"bypassed_by_reason.failed", kByteCount, kBypassHelp}, sum_of(kBypassedFailed)},
      {{"hit_bytes", kByteCount, "Data read without the backing."}, sum_of(kHitBytes)},
      {{"readahead_bytes", kByteCount, "Data fetched speculatively."}, sum_of(kReadaheadBytes)},
      {{"absorbed_writes", kEventCount, "Writes answered without the backing."},
       sum_of(kAbsorbedWrites)},
      {{"absorbed_bytes", kByteCount, "Data written without the backing."}, sum_of(kAbsorbedBytes)},

      {{"reads", kEventCount, "Read requests from clients."}, sum_of(kReads)},
      {{"read_bytes", kByteCount, "Data read by clients."}, sum_of(kReadBytes)},
      {{"writes", kEventCount, "Write requests from clients."}, sum_of(kWrites)},
      {{"write_bytes", kByteCount, "Data written by clients."}, sum_of(kWriteBytes)},
      {{"flushes", kEventCount, "Flush requests from clients."}, sum_of(kFlushes)},
      {{"trims", kEventCount, "Trim requests from clients."}, sum_of(kTrims)},
      {{"zeroes", kEventCount, "Zero requests from clients."}, sum_of(kZeroes)},

      {{"backing_reads", kEventCount, "Reads sent to the backing."}, sum_of(kBackingReads)},
      {{"backing_read_bytes", kByteCount, "Data read from the backing."},
       sum_of(kBackingReadBytes)},
      {{"backing_writes", kEventCount, "Writes sent to the backing."}, sum_of(kBackingWrites)},
      {{"backing_write_bytes", kByteCount, "Data written to the backing."},
       sum_of(kBackingWriteBytes)},
      {{"backing_flushes", kEventCount, "Flushes sent to the backing."}, sum_of(kBackingFlushes)},
      {{"backing_errors", kEventCount, "Requests that the backing failed."},
       sum_of(kBackingErrors)},
      {{"identity_reads", kEventCount, "Those of the backing's reads that checked its identity."},
       sum_of(kIdentityReads)},
      {{"saved_requests", kNumber, "Clients' reads and writes, less the backing's."},
       [](R r) {
         return excess(sum_of(kReads, kWrites)(r), sum_of(kBackingReads, kBackingWrites)(r));
       }},
      {{"saved_bytes", kBytes, "The data that clients moved, less what the backing did."},
       [](R r) {
         return excess(sum_of(kReadBytes, kWriteBytes)(r),
                       sum_of(kBackingReadBytes, kBackingWriteBytes)(r));
       }},
  };
  return table;
}

std::string predicted_hits_name(size_t point) {
  return "predicted_hits_by_size_percent." + std::to_string(kCurveSizes.at(point));
}

std::string predicted_data_name(size_t point) {
  return "predicted_data_by_size_percent." + std::to_string(kCurveSizes.at(point));
}

std::span<const StatisticOf<SizeForecast>> forecast_statistics() {
  static const auto table = [] {
    std::vector<StatisticOf<SizeForecast>> rows = {
        {{"larger_cache_helps", kFlag, "Whether a cache up to four times as large would hit more."},
         larger_cache_helps},
        {{"size_verdict", kText, "The same, with the reason."},
         [](const SizeForecast& r) {
           return word_for(r.verdict, {"unknown", "more hits", "more data", "not full", "no gain"});
         }},
    };
    add_curve(rows, predicted_hits_name,
              "The recent hit ratio, had the cache been of another size.", &SizeForecast::requests);
    add_curve(
        rows, predicted_data_name,
        "The share of data, streams included, that a cache of another size would have served.",
        &SizeForecast::bytes);
    return rows;
  }();
  return table;
}

std::span<const StatisticOf<DeviceReport>> device_properties() {
  using R = const DeviceReport&;
  static const std::vector<StatisticOf<DeviceReport>> table = {
      {{"path", kText, "Where the device was found."}, [](R r) { return r.path; }},
      {{"uuid", kText, "The device's identity."}, [](R r) { return r.uuid.to_string(); }},
      {{"state", kText, "Active, missing or rebuilding."},
       [](R r) {
         return word_for(r.state, {"active", "missing", "rebuilding"});
       }},
  };
  return table;
}

std::span<const StatisticOf<DeviceReport>> device_statistics() {
  using enum DeviceCounter;
  static const std::vector<StatisticOf<DeviceReport>> table = {
      {{"nbuckets", kNumber, "The size of the device, in buckets."},
       [](const DeviceReport& r) { return r.buckets; }},
      {{"device_read", kByteCount, "All that was read from the cache device."}, sum_of(kRead)},
      {{"written", kByteCount, "Data written to the cache device."}, sum_of(kDataWritten)},
      {{"btree_written", kByteCount, "Index nodes written."}, sum_of(kBtreeWritten)},
      {{"journal_written", kByteCount, "Journal written."}, sum_of(kJournalWritten)},
      {{"metadata_written", kByteCount, "Index, journal and other metadata written."},
       sum_of(kBtreeWritten, kJournalWritten, kOtherWritten)},
      {{"primed", kByteCount, "Zeroes written ahead of small commits in a new file."},
       sum_of(kPrimed)},
      {{"discarded", kByteCount, "Space discarded before reuse."}, sum_of(kDiscarded)},
      {{"device_flushes", kEventCount, "Flushes of the cache device."}, sum_of(kFlushes)},
      {{"io_errors", kEventCount, "Requests that the cache device failed."}, sum_of(kIoErrors)},
      {{"checksum_errors", kEventCount, "Reads that failed their checksum."},
       sum_of(kChecksumErrors)},
  };
  return table;
}

bool is_windowed(const Statistic& statistic) {
  const bool of_lookups = statistic.name.starts_with("cache_") && statistic.measure != kText;
  return of_lookups || statistic.name.starts_with("bypassed") ||
         statistic.name.starts_with("served_") || statistic.name == "hit_bytes" ||
         statistic.name == "read_bytes";
}

std::span<const DistributionStatistic> distribution_statistics() {
  using enum Distribution;
  static const std::vector<DistributionStatistic> table = {
      {{"read_size", kBytes, "The sizes of clients' reads."}, kReadSize},
      {{"write_size", kBytes, "The sizes of clients' writes."}, kWriteSize},
      {{"read_latency", kSeconds, "The time to answer a read."}, kReadTime},
      {{"write_latency", kSeconds, "The time to answer a write."}, kWriteTime},
      {{"flush_latency", kSeconds, "The time to answer a flush."}, kFlushTime},
      {{"btree_gc_duration", kSeconds, "The time spent collecting garbage."}, kGcTime},
      {{"btree_read_duration", kSeconds, "The time to read a node."}, kNodeReadTime},
      {{"btree_sort_duration", kSeconds, "The time to merge a node's key sets."}, kSortTime},
      {{"btree_split_duration", kSeconds, "The time to split a node."}, kSplitTime},
  };
  return table;
}

}  // namespace bcache
