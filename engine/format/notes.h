// The notes that are kept on the host. Each is about one run of one cache, since copies of a cache
// share its UUID.
#pragma once

#include "engine/base/range_set.h"
#include "engine/base/uuid.h"
#include "engine/format/extent.h"
#include "engine/format/identity.h"

namespace bcache {

// "UUID.RUN.KIND". Without a run it is "UUID.KIND", as in format 1.
std::string note_name(const Uuid& subject, RunId run, std::string_view kind);

// For a retired cache, which may not have been able to record it.
struct RetirementNote {
  uint64_t session = 0;  // It no longer applies once the superblock's is greater.
  // No later entry will vouch for this one, and damage to it must not pass for a torn commit.
  uint64_t committed = 0;
  RangeSet kept;       // Only the dirty data in these ranges is still true.
  RangeSet untouched;  // The volumes whose backings it has not written.

  static std::string name_for(const Uuid& cache, RunId run) {
    return note_name(cache, run, "retired");
  }
  ByteVector encode(uint64_t seed) const;
  static Result<RetirementNote> decode(ConstBytes bytes, uint64_t seed);
};

}  // namespace bcache
