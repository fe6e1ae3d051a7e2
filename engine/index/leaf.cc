#include "engine/index/leaf.h"

#include <utility>

namespace bcache {
namespace {

// An insert shifts the open set's arrays, so it is kept small.
constexpr size_t kLargestOpenSet = 8192;

}  // namespace

std::vector<const KeySet*> as_layers(const std::vector<SharedKeySet>& sets) {
  std::vector<const KeySet*> layers;
  layers.reserve(sets.size());
  for (const SharedKeySet& set : sets) layers.push_back(set.get());
  return layers;
}

void Leaf::set_base(SharedKeySet base) {
  base_ = std::move(base);
  restack();
}

void Leaf::insert(const Extent& extent) {
  const bool was_empty = open_.empty();
  open_.insert(extent);
  if (open_.encoded().size() >= kLargestOpenSet) {
    seal();
  } else if (was_empty) {
    restack();
  }
}

// Each set is kept at least twice the size of the next, so there are few, and each key is merged
// only a few times.
void Leaf::seal() {
  std::vector<const KeySet*> merging = {&open_};
  size_t bytes = open_.encoded().size();
  size_t keep = sealed_.size();
  for (; keep > frozen_ && sealed_[keep - 1]->encoded().size() < 2 * bytes; --keep) {
    merging.push_back(sealed_[keep - 1].get());
    bytes += merging.back()->encoded().size();
  }
  SharedKeySet merged = merge(merging, Erasures::kKeep);
  sealed_.resize(keep);
  sealed_.push_back(std::move(merged));
  open_ = {};
  restack();
}

void Leaf::restack() {
  layers_.clear();
  if (!open_.empty()) layers_.push_back(&open_);
  for (auto set = sealed_.rbegin(); set != sealed_.rend(); ++set) layers_.push_back(set->get());
  if (base_) layers_.push_back(base_.get());
}

bool Leaf::has_unwritten_dirty() const {
  return open_.has_dirty() || std::any_of(sealed_.begin(), sealed_.end(),
                                          [](const SharedKeySet& set) { return set->has_dirty(); });
}

ByteCount Leaf::unwritten_memory() const {
  // An empty open set counts for nothing, so that `freeze` leaves the total as it is.
  ByteCount total = open_.empty() ? 0_B : open_.memory();
  for (const SharedKeySet& set : sealed_) total += set->memory();
  return total;
}

size_t Leaf::unwritten_bytes() const {
  size_t total = open_.encoded().size();
  for (const SharedKeySet& set : sealed_) total += set->encoded().size();
  return total;
}

std::vector<SharedKeySet> Leaf::freeze() {
  if (!open_.empty()) {
    sealed_.push_back(std::make_shared<const KeySet>(std::exchange(open_, {})));
    restack();
  }
  frozen_ = sealed_.size();
  return {sealed_.rbegin(), sealed_.rend()};
}

void Leaf::drop_frozen() {
  sealed_.erase(sealed_.begin(), sealed_.begin() + static_cast<ptrdiff_t>(frozen_));
  frozen_ = 0;
  restack();
}

}  // namespace bcache
