// A backing's fingerprint: the checksums of a few dozen of its sectors. It can show that a disk is
// another one, or an older copy, and never that it is unchanged.
#pragma once

#include "engine/backing/backing_link.h"
#include "engine/format/identity.h"

namespace bcache {

// Samples where disks keep their UUIDs, and data all over. The samples are sure only if the backing
// has been flushed and nothing writes to it. What cannot be read is left out.
std::vector<Sample> take_fingerprint(Runtime& runtime, BackingLink& link);

struct SampleResult {
  Status read;  // A few reads may fail, as on a disk with bad sectors; if many do, so does this.
  bool has_read_all = true;  // Of those that were required.
  bool has_match = false;
  bool has_match_with_data = false;  // Any disk may have zeroes.
  bool has_unsure_mismatch = false;
  std::optional<ByteCount> contradiction;  // An offset that is not as we left it.
  std::vector<Sample> as_found;
};

// Compares `samples` with the backing, its start and its latest writes first. Beyond the `required`
// number of reads it goes on for a second, up to `most`.
SampleResult check_fingerprint(Runtime& runtime, BackingLink& link, std::vector<Sample> samples,
                               size_t required = SIZE_MAX, size_t most = SIZE_MAX);

}  // namespace bcache
