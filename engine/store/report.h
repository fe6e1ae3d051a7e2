// A snapshot of a cache set's state and statistics. Taking one reads no device and no node.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "engine/base/advice.h"
#include "engine/base/counters.h"
#include "engine/base/settings.h"
#include "engine/base/uuid.h"
#include "engine/buckets/census.h"
#include "engine/format/geometry.h"
#include "engine/io/backing.h"
#include "engine/policy/size_forecast.h"

namespace bcache {

enum class VolumeState { kNoCache, kClean, kDirty, kInconsistent };

// Of bcache-warm=all. Where volumes differ, the cache as a whole has the last of theirs.
enum class FillState { kOff, kComplete, kChecking, kWaiting, kFilling, kPaused, kNoRoom };

struct FillReport {
  FillState state = FillState::kOff;
  ByteCount size;  // Of what is being filled.
  ByteCount left;
  ByteCount room;        // The cache's unused space.
  ByteCount throughput;  // A second; 0 if that is not known.
  std::string error;     // Why a part has not been fetched; empty if none has failed.
};

struct VolumeReport {
  std::string name;  // The export name; empty for a single export.
  std::string label;
  std::string id;
  std::string served_as;  // As BackingIdentity::command; empty if that is not known.
  std::string voucher;    // What shows that the backing is as the cache left it.
  std::string warning;    // What keeps writeback mode from working as usual, if anything.
  ByteCount size;
  VolumeState state = VolumeState::kClean;
  Mode mode = Mode::kWritethrough;
  bool thin = false;
  bool is_volatile = false;  // As in BackingIdentity.
  bool disputed = false;     // Something else has changed its backing, which takes no writes.
  BackingKind kind = BackingKind::kPlain;
  bool is_deposed = false;  // Its backing was last seen with another owner.
  bool attached = false;    // It has a backing, or is being served offline.
  BackingHealth health;
  bool offline = false;   // It is being served although its backing has not been reached.
  bool writable = false;  // Writeback may run: a writable client or a drain has been seen.
  ByteCount dirty;        // What the backing still lacks, zeroed ranges included.
  ByteCount thin_total;   // In a sum over volumes, that of the thin ones.
  ByteCount dirty_target;
  ByteCount pinned;
  ByteCount writeback_rate;        // What the controller allows, a second.
  ByteCount writeback_throughput;  // What writeback achieved lately, a second.
  ByteCount writeback_unsent;      // What the dirty data will take on the link; 0 if unknown.
  std::string writeback_error;     // Empty unless writeback is failing.
  ByteCount readahead;             // The current size of a speculative fetch.
  Duration backing_latency{};
  ByteCount profile_left;  // Of that given with bcache-warm.
  FillReport fill;
  // These five are for a journaled backing.
  std::string handover;
  ByteCount reserved;
  uint64_t epochs_waiting = 0;
  std::optional<WallTime> behind_since;  // The first write that a takeover would lack.
  std::string takeover;                  // If this attach was one: from whom, and from when.
  Counters<VolumeCounter>::Snapshot counters;
  ReuseProfile reuse;

  Serving serving() const { return {served_as, id, kind, is_volatile, false, is_deposed}; }
};

struct SnapshotReport {
  std::string name;
  std::string exported_as;
  ByteCount size;
  WallTime taken;
  ByteCount used;
  std::string problem;  // Empty unless it has been given up.
};

enum class DeviceState { kActive, kMissing, kRebuilding };

struct DeviceReport {
  std::string path;  // Empty when missing.
  Uuid uuid;
  DeviceState state = DeviceState::kActive;
  bool was_active = false;  // As far as the superblock knows, whether or not it is here.
  uint64_t buckets = 0;
  Counters<DeviceCounter>::Snapshot counters;
};

struct IndexReport {
  uint32_t depth = 0;  // 0 while the root is a leaf.
  uint64_t nodes = 0;
  uint64_t keys = 0;    // As of each node's last write.
  ByteCount key_bytes;  // Likewise.
  ByteCount root_bytes;
  ByteCount memory;
};

struct CacheReport {
  Uuid uuid;
  std::string label;
  uint32_t format_version = 0;
  Geometry geometry;
  bool stopped_cleanly = false;  // How the last server left it.
  std::string retirement;        // Why it was retired; empty while in service.
  bool names_one_half = false;  // Set by a tool that was given one path, and so cannot see another.
  bool was_retired = false;     // By its last server.
  bool is_outdated = false;     // A lone half of a mirror that the other went on without.
  bool has_just_given_up = false;  // Dirty data, since a backing was last attached.
  BucketCensus buckets;
  ByteCount unused;  // As Allocator::unused_space.
  ByteCount cached;  // Live data, clean and dirty.
  uint64_t parked_volumes = 0;
  // Priorities of a sample of the data buckets, ascending, at equal steps from least to greatest.
  std::vector<uint32_t> priority_quantiles;
  IndexReport index;
  uint64_t journal_entries = 0;  // Those that a replay would read.
  ByteCount journal_used;
  Counters<CacheCounter>::Snapshot counters;
  EnumArray<Distribution, Histogram::Snapshot> histograms;
  std::vector<VolumeReport> volumes;
  std::vector<DeviceReport> devices;
};

}  // namespace bcache
