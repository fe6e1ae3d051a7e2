// What follows when a backing is offered to a volume. Nothing here does I/O.
//
// Samples can show that a disk is wrong. Only these *vouch* that it is as the cache left it:
//
//   a local file    its inode, mtime and ctime; after a crash, times within the lease of our writes
//   an HTTP image   its validator, until we write to it
//   a header        its naming this cache's last run, and no offer; for a local file, with its
//   times any backing     an unchanged bcache-id; a restart, in which this host never let it go
//
// The first row that applies decides:
//
//   finding                                       clean data   dirty data
//   -------------------------------------------   ----------   ---------------------------------
//   another cache has had it since                dropped      refused; force-run gives it up
//   a copy of this cache, or a stranger, has      dropped      refused, until `attach --force`
//   it is another disk, or that cannot be told    dropped      likewise
//   it has shrunk, or nothing vouches             dropped      kept, if it all fits
//   something vouches                             kept         kept
//
// No force overrules a journal's header for dirty data. And whatever the cache holds, a backing
// that its owner has neither let go of nor offered is refused without force-run.
#pragma once

#include "engine/base/advice.h"
#include "engine/format/backing_journal.h"
#include "engine/format/backing_label.h"
#include "engine/format/manifest.h"
#include "engine/identity/fingerprint.h"
#include "engine/identity/host_access.h"

namespace bcache {

// The cache's side.
struct Claimant {
  Uuid cache;
  std::optional<VolumeRecord> volume;
  bool was_emptied = false;  // It has forgotten its volumes, after writing their dirty data out.
  bool is_outdated_half = false;  // Of a mirror, which the user believes all the same.
  bool force_run = false;
  bool is_read_only = false;  // It only looks, and so gives nothing up.
  Subject subject;            // For advice; needed only with a volume.
  WallTime now;

  bool is_dirty() const { return volume && volume->dirty; }
};

// The backing's side.
struct Observation {
  BackingKind kind = BackingKind::kPlain;  // As it was asked for.
  BackingIdentity identity;
  bool is_continued = false;  // The server that this one has just replaced was serving it.
  std::vector<OwnerRecord> notes;
  std::vector<OwnerRecord> marks;
  StampReading reading;

  // The rest needs the backing itself, and is left out if that has not been reached.
  std::optional<ByteCount> size;
  std::optional<BackingLabel> label;
  std::optional<JournalHeader> journal;
  std::optional<BackingKind> unasked_header;
  std::optional<SampleResult> samples;
  bool cuts_off_dirty_data = false;
};

struct Decision {
  std::string doubt;          // Why the clean data goes; empty if it stays.
  bool is_same_disk = false;  // As far as can be told, though perhaps nothing vouches for it.
  bool is_owner = false;      // Its header is as this cache left it.
  bool is_adopted = false;    // Its header is of a run that this cache has forgotten.
  bool drops_dirty = false;
  std::optional<OwnerRecord> displaced;  // An owner that has not let go, and is overruled.
  std::string takeover;                  // From whom, and from when, if the backing is journaled.

  bool keeps_clean() const { return is_same_disk && doubt.empty(); }
};

// ESTALE refuses the backing, and names the ways out.
Result<Decision> decide(const Claimant& claimant, const Observation& seen);
// The owner that the header names, if it is that of the volume's disk and not as we left it.
std::optional<OwnerRecord> successor_in_header(const Claimant& claimant, const Observation& seen);

enum class StampChange { kUnknown, kNone, kCtime, kResized, kModified };
StampChange compare_stamp(const Stamp& then, const Lease& lease, const StampReading& now);

// What will vouch for its backing at the next start, in a word or two.
std::string_view voucher_of(const VolumeRecord& volume);
// "the backing", or with its export's name, for messages.
std::string describe_backing(const std::string& name);

}  // namespace bcache
