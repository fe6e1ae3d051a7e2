#include "engine/index/key_set.h"

#include <utility>

namespace bcache {
namespace {

constexpr size_t kEndsPerLine = kCacheLine / sizeof(Sector);
constexpr size_t kLinesOfKeys = 4;  // What that many small keys take.

// As std::upper_bound, but with no branch for the CPU to guess.
size_t count_not_after(const std::vector<Sector>& ends, Sector position) {
  if (ends.empty()) return 0;
  const Sector* base = ends.data();
  for (size_t left = ends.size(); left > 1; left -= left / 2) {
    base += base[left / 2 - 1] <= position ? left / 2 : 0;
  }
  return static_cast<size_t>(base - ends.data()) + (*base <= position ? 1 : 0);
}

}  // namespace

size_t KeySet::search(Sector position) const {
  if (line_ends_.empty()) return count_not_after(ends_, position);
  const size_t first = count_not_after(line_ends_, position) * kEndsPerLine;
  // The three cache misses that lead to the key overlap: keys are about equally long.
  const size_t guess = std::min(first, size() - 1);
  __builtin_prefetch(&offsets_[guess]);
  const size_t guessed_offset = guess * keys_.size() / size();
  for (size_t line = 0; line < kLinesOfKeys; ++line) {
    __builtin_prefetch(&keys_[std::min(guessed_offset + line * kCacheLine, keys_.size() - 1)]);
  }
  size_t index = first;
  for (size_t i = first; i < std::min(first + kEndsPerLine, size()); ++i) {
    index += ends_[i] <= position ? 1 : 0;
  }
  return index;
}

uint32_t KeySet::store(const Extent& extent) {
  const auto offset = static_cast<uint32_t>(keys_.size());
  Encoder out(keys_);
  extent.encode(out);
  has_dirty_ |= extent.dirty;
  return offset;
}

void KeySet::insert(const Extent& extent) {
  INVARIANT(line_ends_.empty());
  const size_t first = search(extent.range.begin);
  size_t last = first;
  while (last < size() && begin_of(last) < extent.range.end) ++last;

  // What takes the place of the keys from `first` to `last`.
  std::array<Sector, 3> ends;
  std::array<uint32_t, 3> offsets{};
  ptrdiff_t count = 0;
  const auto put = [&](const Extent& key) {
    ends[static_cast<size_t>(count)] = key.range.end;
    offsets[static_cast<size_t>(count++)] = store(key);
  };
  if (first < last && begin_of(first) < extent.range.begin) {
    put(at(first).clipped({Sector(0), extent.range.begin}));
  }
  put(extent);
  if (first < last && ends_[last - 1] > extent.range.end) {
    put(at(last - 1).clipped({extent.range.end, kWholeIndex.end}));
  }

  const auto replace = [&](auto& all, const auto& with) {
    const auto from = all.begin() + static_cast<ptrdiff_t>(first);
    const auto place = all.erase(from, from + static_cast<ptrdiff_t>(last - first));
    all.insert(place, with.begin(), with.begin() + count);
  };
  replace(ends_, ends);
  replace(offsets_, offsets);
}

void KeySet::seal() {
  keys_.shrink_to_fit();
  offsets_.shrink_to_fit();
  ends_.shrink_to_fit();
  line_ends_.reserve(size() / kEndsPerLine);
  for (size_t i = kEndsPerLine; i <= size(); i += kEndsPerLine) line_ends_.push_back(ends_[i - 1]);
}

ByteCount KeySet::memory() const {
  return ByteCount(sizeof *this + keys_.capacity() + offsets_.capacity() * sizeof(uint32_t) +
                   (ends_.capacity() + line_ends_.capacity()) * sizeof(Sector));
}

Result<KeySet> KeySet::parse(ConstBytes payload, SectorRange bounds, const Geometry& geometry) {
  KeySet set;
  Decoder in(payload);
  while (!in.rest().empty()) {
    set.offsets_.push_back(static_cast<uint32_t>(payload.size() - in.rest().size()));
    const Extent extent = Extent::decode(in, geometry);
    if (!in.require(bounds.contains(extent.range))) return Error{kDamaged, "a key is invalid"};
    bounds.begin = extent.range.end;
    set.ends_.push_back(extent.range.end);
    set.has_dirty_ |= extent.dirty;
  }
  set.keys_.assign(payload.begin(), payload.end());
  set.seal();
  return set;
}

void KeySetBuilder::add(const Extent& extent) {
  if (!last_.range.empty() && last_.absorb(extent)) return;
  flush();
  last_ = extent;
}

void KeySetBuilder::flush() {
  if (last_.range.empty()) return;
  set_.offsets_.push_back(set_.store(last_));
  set_.ends_.push_back(last_.range.end);
  last_.range = {};
}

SharedKeySet KeySetBuilder::finish() {
  flush();
  set_.seal();
  return std::make_shared<const KeySet>(std::exchange(set_, {}));
}

SharedKeySet merge(std::span<const KeySet* const> layers, Erasures erasures) {
  KeySetBuilder merged;
  overlay(layers, kWholeIndex, [&](const Extent& extent) {
    if (extent.kind != ExtentKind::kErased || erasures == Erasures::kKeep) merged.add(extent);
    return true;
  });
  return merged.finish();
}

}  // namespace bcache
