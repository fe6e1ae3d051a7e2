#include "tests/support/medium.h"

namespace bcache::sim {

void Medium::Change::apply(Image& image, ByteRange part) const {
  if (data == nullptr) return image.zero(part);
  image.write(part.begin, slice(ConstBytes(*data), range, part));
}

void Medium::Change::apply_some(Image& image, Random& random) const {
  // A huge change is lost in runs, to bound the work.
  constexpr uint64_t kMostRuns = 256;
  const ByteCount run = (range.length() / kMostRuns + 1_B).round_up(kSectorSize);
  for (ByteRange rest = range; !rest.empty(); rest.begin += run) {
    if (random.one_in(2)) apply(image, rest.first(run));
  }
}

void Medium::remember(ByteRange range) {
  if (range.empty()) return;
  const ByteRange sectors = range.widen_to(kSectorSize);
  unflushed_.push_back({sectors, std::make_shared<const ByteVector>(visible_.read(sectors))});
}

void Medium::write(ByteCount offset, ConstBytes data) {
  for (Medium& twin : intended_) twin.write(offset, data);
  visible_.write(offset, data);
  remember(ByteRange::at(offset, size_of(data)));
}

void Medium::miswrite(ByteCount offset, ConstBytes stored, ConstBytes intended) {
  if (intended_.empty()) intended_.push_back(Medium(*this));
  intended_.front().write(offset, intended);
  visible_.write(offset, stored);
  remember(ByteRange::at(offset, size_of(stored)));
}

bool Medium::is_corrupt(ByteRange range) const {
  return was_miswritten() && visible_.read(range) != intended().visible_.read(range);
}

void Medium::zero(ByteRange range) {
  for (Medium& twin : intended_) twin.zero(range);
  visible_.zero(range);
  const ByteRange whole{range.begin.round_up(kSectorSize), range.end.round_down(kSectorSize)};
  if (whole.empty()) return remember(range);
  remember({range.begin, whole.begin});
  unflushed_.push_back({whole, nullptr});
  remember({whole.end, range.end});
}

void Medium::overwrite(ByteCount offset, ConstBytes data) {
  for (Medium& twin : intended_) twin.overwrite(offset, data);
  visible_.write(offset, data);
  durable_.write(offset, data);
}

void Medium::flush(uint64_t mark) {
  for (Medium& twin : intended_) twin.flush(mark);
  for (; settled_ < mark; ++settled_) {
    unflushed_.front().apply(durable_, unflushed_.front().range);
    unflushed_.pop_front();
  }
}

void Medium::drop(uint64_t mark, Random& random, Survival survival) {
  if (mark <= settled_) return;
  for (Medium& twin : intended_) {
    Random same = random;
    twin.drop(mark, same, survival);
  }
  if (survival == Survival::kAny) {
    survival = static_cast<Survival>(random.below(static_cast<uint64_t>(Survival::kAny)));
  }
  const uint64_t chosen = random.between(settled_, mark - 1);
  for (; settled_ < mark; ++settled_) {
    const Change& change = unflushed_.front();
    bool whole = false;
    switch (survival) {
      case Survival::kNothing:
      case Survival::kAny:
        break;
      case Survival::kEverything:
        whole = true;
        break;
      case Survival::kSomeSectors:
        change.apply_some(durable_, random);
        break;
      case Survival::kSomeWrites:
        whole = random.one_in(2);
        break;
      case Survival::kAllButOneSector:
        whole = settled_ != chosen;
        if (!whole) {
          const ByteCount lost =
              change.range.begin + random.below(change.range.length()).round_down(kSectorSize);
          change.apply(durable_, {change.range.begin, lost});
          change.apply(durable_, {lost + kSectorSize, change.range.end});
        }
        break;
      case Survival::kAllButOneWrite:
        whole = settled_ != chosen;
        break;
      case Survival::kNewestWrites:
        whole = settled_ >= chosen;
        break;
    }
    if (whole) change.apply(durable_, change.range);
    unflushed_.pop_front();
  }
  visible_ = durable_;
  for (const Change& change : unflushed_) change.apply(visible_, change.range);
}

Medium Medium::after_cut(Random& random, Survival survival) const {
  Medium survivor = *this;
  survivor.drop(mark(), random, survival);
  return survivor;
}

}  // namespace bcache::sim
