// A profile: the parts of a disk that were read, each once, in order of first use.
#pragma once

#include "engine/base/range_set.h"

namespace bcache {

struct Profile {
  // Whole sectors from the start of the disk. No two overlap.
  std::vector<SectorRange> ranges;
  bool is_cut_short = false;  // Later reads are missing.

  ByteCount size() const;
};

class ProfileBuilder {
 public:
  static constexpr size_t kMostRanges = 262144;

  // Adds what is new of a read, unless the profile has been cut short.
  void add(ByteRange read);
  // Takes no more, and frees most of its memory.
  void cut_short();

  const Profile& profile() const { return profile_; }
  ByteCount memory() const;

 private:
  void append(SectorRange range);

  Profile profile_;
  RangeSet seen_;
};

}  // namespace bcache
