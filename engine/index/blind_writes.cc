#include "engine/index/blind_writes.h"

namespace bcache {
namespace {

// A longer write costs more than reading its leaf, and would set too much of the journal aside.
constexpr ByteCount kLongestBlindWrite = 32_KiB;
// Bounds the work that settling a leaf does under the lock.
constexpr size_t kMostHiddenPerLeaf = 128;
// Counts are too high by at most one of so many parts of the cache.
constexpr uint64_t kHiddenFraction = 16;

// A hidden key of this kind stands for whatever the leaf's node has in its range.
constexpr ExtentKind kAsInTheNode = ExtentKind::kForgotten;

// Calls `visit` with each unwritten key in `range`, and with a kAsInTheNode for each gap.
template <typename Visit>
void visit_with_gaps(const Node& node, SectorRange range, const Visit& visit) {
  const auto visit_gap = [&](Sector end) {
    if (range.begin < end) visit(Extent{.range = {range.begin, end}, .kind = kAsInTheNode});
  };
  node.visit(range, [&](const Extent& key) {
    visit_gap(key.range.begin);
    if (key.has_content()) visit(key);
    range.begin = key.range.end;
    return true;
  });
  visit_gap(range.end);
}

}  // namespace

BlindWrites::BlindWrites(Environment& env, CacheDevices& devices, Journal& journal,
                         BucketTable& table, BTree& tree, VolumeTable& volumes,
                         std::function<void()> wake_settler)
    : env_(env),
      devices_(devices),
      journal_(journal),
      table_(table),
      tree_(tree),
      volumes_(volumes),
      wake_settler_(std::move(wake_settler)) {}

bool BlindWrites::is_worthwhile(const Lock& lock, SectorRange range) const {
  if (!tree_.fills_its_memory() || to_bytes(range.length()) > kLongestBlindWrite) return false;
  const Node& node = tree_.deepest_in_memory(lock, range.begin);
  if (node.level != 0 || node.is_loaded() || node.pointer.is_null() || node.is_unreadable ||
      !node.range.contains(range)) {
    return false;
  }
  // Past any of these limits the leaf is read, and settling it makes room for the next write.
  const auto hidden = leaves_.find(node.range.begin);
  if (hidden != leaves_.end() && hidden->second.keys.size() >= kMostHiddenPerLeaf) return false;
  const uint64_t buckets = std::max(table_.census(lock, 0).total(), table_.census(lock, 1).total());
  const Sector sectors = sectors_ + range.length();
  return sectors <= env_.geometry.bucket_sectors() * buckets / kHiddenFraction &&
         tree_.unwritten_memory(lock) <= unwritten_key_budget(env_.settings) * 3 / 2 &&
         journal_.could_set_aside(lock, most_to_log(lock, sectors, leaves_.size() + 1));
}

// Each hidden sector may be a key of its own, with a bucket on each device. Each journal entry that
// settles leaves is padded to a block, and the checkpoint under way may leave some to the next.
ByteCount BlindWrites::most_to_log(const Lock& lock, Sector sectors, size_t leaves) const {
  const uint64_t entries_per_checkpoint = tree_.shape(lock).nodes / kLeavesPerEntry + 1;
  return kBucketRecordCost * (sectors.value * devices_.present_count()) +
         kSmallRecordCost * (2 * leaves) +
         (JournalEntry::kHeaderSize + env_.geometry.block_size) *
             std::min<uint64_t>(leaves, 2 * entries_per_checkpoint);
}

void BlindWrites::hide(const Lock& lock, const Node& leaf, SectorRange range) {
  // The caller takes the unwritten keys off the counts, as with any write.
  visit_with_gaps(leaf, range, [&](const Extent& key) {
    if (key.kind != kAsInTheNode) return;
    if (leaves_.empty()) wake_settler_();
    add(lock, leaf, key);
    if (env_.runtime.upholds(Rule::kLogHiddenKeys))
      journal_.append(lock, HiddenKeys{key.range, true});
  });
  last_write_ = env_.runtime.now();
  env_.statistics.counters.add(CacheCounter::kBlindWrites);
}

void BlindWrites::add(const Lock& lock, const Node& leaf, const Extent& key) {
  const auto [place, is_new] = leaves_.try_emplace(leaf.range.begin);
  Hidden& hidden = place->second;
  const ByteCount before = is_new ? 0_B : hidden.keys.memory();
  hidden.keys.insert(key);
  hidden.sectors += key.range.length();
  sectors_ += key.range.length();
  tree_.count_as_unwritten(lock, hidden.keys.memory() - before);
  journal_.set_aside(lock, most_to_log(lock, sectors_, leaves_.size()));
}

void BlindWrites::remove(const Lock& lock, Leaves::iterator hidden) {
  sectors_ -= hidden->second.sectors;
  tree_.count_as_unwritten(lock, 0_B - hidden->second.keys.memory());
  leaves_.erase(hidden);
  journal_.set_aside(lock, most_to_log(lock, sectors_, leaves_.size()));
}

void BlindWrites::settle(const Lock& lock, const Node& leaf) {
  const auto hidden = leaves_.find(leaf.range.begin);
  if (hidden == leaves_.end()) return;
  INVARIANT(leaf.is_loaded());
  const auto take_off = [&](const Extent& key) {
    table_.remove_key(lock, key);
    volumes_.remove_key(lock, key);
    return true;
  };
  const std::array base = {leaf.leaf->base().get()};
  const KeySet& keys = hidden->second.keys;
  for (size_t i = 0; i < keys.size(); ++i) {
    const Extent key = keys.at(i);
    key.kind == kAsInTheNode ? overlay(base, key.range, take_off) : take_off(key);
  }
  remove(lock, hidden);
  if (env_.runtime.upholds(Rule::kLogSettling))
    journal_.append(lock, HiddenKeys{leaf.range, false});
}

// The leaves of a replay may be older or newer than those that the records were made for.
void BlindWrites::restore(const Lock& lock, const Node& leaf, const HiddenKeys& record) {
  if (record.are_counted) {
    // Unwritten keys there had been stored by a write of the leaf that the crash has undone.
    return visit_with_gaps(leaf, record.range, [&](const Extent& key) { add(lock, leaf, key); });
  }
  const auto hidden = leaves_.find(leaf.range.begin);
  if (hidden == leaves_.end()) return;
  const KeySet keys = hidden->second.keys;
  remove(lock, hidden);
  for (size_t i = 0; i < keys.size(); ++i) {
    const Extent key = keys.at(i);
    if (key.range.begin < record.range.begin)
      add(lock, leaf, key.clipped({Sector(0), record.range.begin}));
    if (key.range.end > record.range.end)
      add(lock, leaf, key.clipped({record.range.end, kWholeIndex.end}));
  }
}

Status BlindWrites::finish_replay(Lock& lock) {
  for (const auto& [begin, hidden] : leaves_) {
    const Result<Node*> leaf = tree_.find_leaf(lock, begin);
    TRY(leaf);
    // Only in a false journal does no key follow. A checkpoint must come to the leaf all the same.
    if (!(*leaf)->needs_write()) tree_.request_rewrite(lock, **leaf);
  }
  journal_.set_aside(lock, most_to_log(lock, sectors_, leaves_.size()));
  return {};
}

std::optional<Sector> BlindWrites::next_unsettled(const Lock& /*lock*/, Sector position) const {
  const auto next = leaves_.lower_bound(position);
  if (next == leaves_.end()) return std::nullopt;
  return next->first;
}

}  // namespace bcache
