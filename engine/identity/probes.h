// Small reads of a backing, many at a time, so that a remote one answers in a few round trips.
#pragma once

#include "engine/backing/backing_link.h"

namespace bcache {

struct Probe {
  SectorRange range;
  ByteVector data;  // Empty unless it has been read.

  bool was_read() const { return !data.empty(); }
  ConstBytes part(SectorRange within) const { return slice(ConstBytes(data), range, within); }
};

// Reads `probes`, beginning them in order. The first `required` are always tried, and the others
// while `patience` lasts. A few may fail, as on a disk with bad sectors; if many do, so does this.
Status read_probes(Runtime& runtime, BackingLink& link, std::span<Probe> probes, size_t required,
                   Duration patience);

}  // namespace bcache
