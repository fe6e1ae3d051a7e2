// Who has a backing, or last had it. A backing with a header says so there. Any other has its
// record in the host's notes, and a file that is incomplete carries a copy too, its *mark*.
#pragma once

#include "engine/base/result.h"
#include "engine/base/uuid.h"
#include "engine/format/extent.h"
#include "engine/format/identity.h"

namespace bcache {

// Each says more than the one before.
enum class OwnerState : uint8_t {
  kComplete,    // The owner has let it go.
  kInUse,       // The owner has had a writable client, and has not stopped since.
  kIncomplete,  // The owner may have writes that the backing lacks.
};

struct OwnerRecord {
  Uuid cache;
  RunId run = 0;  // Copies of a cache share its UUID, but not their later runs.
  VolumeId volume;
  std::vector<std::string> paths;  // Of the cache's devices.
  bool repeats_header = false;     // It is a note of what a header says, which knows better.
  uint32_t renewals = 0;           // As in Traces.
  // These two are not encoded.
  OwnerState state = OwnerState::kComplete;
  std::string host;

  bool operator==(const OwnerRecord&) const = default;
  // For messages.
  std::string describe() const;
  ByteVector encode() const;
  // One that makes no sense names a cache that nobody has.
  static OwnerRecord decode(ConstBytes bytes, OwnerState state);
};

}  // namespace bcache
