#pragma once

#include <deque>
#include <vector>

#include "tests/support/image.h"
#include "tests/support/random.h"

namespace bcache::sim {

// What a power cut leaves of the changes that were not flushed.
enum class Survival {
  kNothing,
  kEverything,
  kSomeSectors,
  kSomeWrites,
  kAllButOneSector,
  kAllButOneWrite,
  kNewestWrites,
  kAny,  // One of the above, by chance.
};

// What a disk with a volatile write cache holds. Cheap to copy: a copy is what a killed process
// leaves behind, still to be lost in a later cut.
class Medium {
 public:
  Medium() = default;
  explicit Medium(const Image& content) : visible_(content), durable_(content) {}

  // What reads see.
  const Image& visible() const { return visible_; }
  const Image& durable() const { return durable_; }
  bool has_unflushed() const { return !unflushed_.empty(); }
  bool is_unflushed(ByteRange range) const {
    return std::ranges::any_of(unflushed_,
                               [&](const Change& change) { return change.range.overlaps(range); });
  }

  void write(ByteCount offset, ConstBytes data);
  void zero(ByteRange range);
  // A write that went wrong unnoticed: `stored` is what it left, where `intended` was due.
  void miswrite(ByteCount offset, ConstBytes stored, ConstBytes intended);
  // What this would be without any `miswrite`, after the same flushes and cuts.
  const Medium& intended() const { return intended_.empty() ? *this : intended_.front(); }
  bool was_miswritten() const { return !intended_.empty(); }
  // Whether a `miswrite` shows in a read of `range`.
  bool is_corrupt(ByteRange range) const;
  // Damage: changes the bytes behind the write cache's back, durably.
  void overwrite(ByteCount offset, ConstBytes data);

  // Names the changes so far, for `flush` and `drop`.
  uint64_t mark() const { return settled_ + unflushed_.size(); }
  void flush(uint64_t mark);
  // Loses changes as a cut would, while those after `mark` stay in the write cache.
  void drop(uint64_t mark, Random& random, Survival survival = Survival::kAny);
  // Each sector keeps its flushed content or takes any that it has had since.
  Medium after_cut(Random& random, Survival survival = Survival::kAny) const;

 private:
  struct Change {
    ByteRange range;
    std::shared_ptr<const ByteVector> data;  // Null for zeroes.

    void apply(Image& image, ByteRange part) const;
    void apply_some(Image& image, Random& random) const;
  };

  void remember(ByteRange range);

  Image visible_;
  Image durable_;
  std::deque<Change> unflushed_;
  uint64_t settled_ = 0;
  // One, from the first `miswrite` on. Its changes have the same ranges, so chance treats them
  // alike.
  std::vector<Medium> intended_;
};

}  // namespace bcache::sim
