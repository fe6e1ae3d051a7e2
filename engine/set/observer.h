// The first step of an attach: finding out all that `decide` goes by. It writes to no device.
#pragma once

#include "engine/identity/decide.h"
#include "engine/volume/volume.h"

namespace bcache {

// A backing that is offered to a volume.
struct AttachRequest {
  std::string name;   // Of the volume.
  std::string label;  // The volume's name for people. Empty keeps the stored one.
  BackingIdentity identity;
  HostAccess host;
  // Restates the identity and the stamp of a volume in format 1 in today's terms, for this backing.
  std::function<void(VolumeRecord&)> translate_format1 = [](VolumeRecord&) {};
  std::shared_ptr<Backing> backing;  // May be null for a precheck.
  BackingKind kind = BackingKind::kPlain;
  // These three are as the user has given them.
  bool is_said_to_be_plain = false;
  std::optional<ByteCount> reserved;   // Of a journaled backing.
  std::optional<ByteCount> disk_size;  // Likewise.
  std::string host_name;               // For a journaled backing's header.
  bool is_remote = false;              // No lock of this host's keeps others from writing to it.
  bool force_run = false;      // Serve it even if it is incomplete, and another cache has the rest.
  bool is_read_only = false;   // The server takes no writes.
  bool is_continued = false;   // As in Observation.
  bool fills = false;          // All of it is to be fetched, into space that is unused.
  bool may_be_offline = true;  // Else a backing that cannot be opened is a mistake, not an outage.

  // Whether the backing says itself who has it: by a label, or by its journal's header.
  bool has_header() const { return kind != BackingKind::kPlain; }
  // Whether another host could take the disk unseen while this one has dirty data for it.
  bool is_unguarded() const { return is_remote && !has_header() && identity.id.empty(); }
};

class Observer {
 public:
  Observer(Runtime& runtime, const Settings& settings, NoteStore& notes,
           Counters<VolumeCounter>& counters, const AttachRequest& request,
           const Claimant& claimant)
      : runtime_(runtime),
        settings_(settings),
        notes_(notes),
        counters_(counters),
        request_(request),
        claimant_(claimant) {}

  // Locks the backing on this host, and opens it into `attachment` for the volume of that number.
  Result<Observation> observe(VolumeId id, Attachment& attachment);

 private:
  Status ask_host(Observation& seen);
  Status open(VolumeId id, Observation& seen, Attachment& attachment);
  Status look_for_header(BackingLink& link, Observation& seen);

  Runtime& runtime_;
  const Settings& settings_;
  NoteStore& notes_;
  Counters<VolumeCounter>& counters_;
  const AttachRequest& request_;
  const Claimant& claimant_;
};

// Refuses what an attach would, before a new cache is made for the backing.
Status precheck_for_new_cache(Runtime& runtime, const Settings& settings, NoteStore& notes,
                              const AttachRequest& request);

}  // namespace bcache
