#include "engine/index/tree_writer.h"

namespace bcache {
namespace {

constexpr size_t kLargestBatch = 64;
constexpr size_t kMostJoined = 8;
// A full leaf that cannot be read retires the cache.
constexpr int kReadAttempts = 4;

// A rewritten node is left room for appends.
size_t split_threshold(const Geometry& geometry) { return node_capacity(geometry) * 5 / 8; }

// The first node of `level` that ends after `from` and is `wanted`, among those in memory.
template <typename Wanted>
Node* find_in_memory(Node& node, uint8_t level, Sector from, const Wanted& wanted) {
  if (node.level == level) return node.range.end > from && wanted(node) ? &node : nullptr;
  for (size_t i = node.child_index(from); i < node.children.size(); ++i) {
    if (Node* found = find_in_memory(*node.children[i], level, from, wanted)) return found;
  }
  return nullptr;
}

Node* next_sibling(const Node& node) {
  if (node.parent == nullptr || node.range.end == node.parent->range.end) return nullptr;
  return node.parent->children[node.parent->child_index(node.range.end)].get();
}

void describe(NodePointer& pointer, const KeySet& keys) {
  pointer.has_dirty = keys.has_dirty();
  pointer.keys = static_cast<uint32_t>(keys.size());
  pointer.key_bytes = static_cast<uint32_t>(keys.encoded().size());
}

}  // namespace

size_t join_threshold(const Geometry& geometry) { return node_capacity(geometry) * 3 / 8; }

Result<Sector> TreeWriter::write_leaves(Lock& lock, Sector from, Which which) {
  const auto wanted = [&](const Node& node) {
    if (which == Which::kAll) return node.needs_write();
    return node.leaf && node.leaf->unwritten_bytes() > node_capacity(env_.geometry);
  };
  const auto batch = [&] {
    return std::clamp<size_t>(env_.settings.memory.get() / 16 / env_.geometry.node_size,
                              blind_.next_unsettled(lock, {}) ? BlindWrites::kLeavesPerEntry : 2,
                              kLargestBatch);
  };
  std::vector<Job> jobs;
  while (jobs.size() < batch() && from < kWholeIndex.end) {
    Node* leaf = find_in_memory(*tree_.root_, 0, from, wanted);
    if (leaf != nullptr) jobs.push_back(begin_job(lock, *leaf));
    from = leaf != nullptr ? jobs.back().sources.back()->range.end : kWholeIndex.end;
  }
  for (Job& job : jobs) TRY(take_keys(lock, job));
  if (!jobs.empty()) TRY(write_jobs(lock, jobs));
  for (Job& job : jobs) job.appended ? finish_append(lock, job) : finish_rewrite(lock, job);
  jobs.clear();
  std::erase_if(tree_.clock_,
                [](const auto& node) { return !(node->in_clock = node->is_loaded()); });
  tree_.trim_memory(lock);
  return from;
}

std::vector<Sector> TreeWriter::changed_leaves(Lock& lock) const {
  constexpr size_t kBetweenPauses = 1024;
  const auto next_from = [&](Sector from) {
    return find_in_memory(*tree_.root_, 0, from, std::mem_fn(&Node::needs_write));
  };
  std::vector<Sector> ends;
  for (const Node* leaf = next_from({}); leaf != nullptr; leaf = next_from(ends.back())) {
    ends.push_back(leaf->range.end);
    if (ends.size() % kBetweenPauses == 0) const Unlocked let_requests_in(lock);
  }
  return ends;
}

TreeWriter::Job TreeWriter::begin_job(Lock& lock, Node& leaf) {
  Job job;
  job.sources.emplace_back(leaf);
  bool readable = false;
  for (int attempt = 0; attempt < kReadAttempts && !readable; ++attempt) {
    readable = static_cast<bool>(tree_.load(lock, leaf));
  }
  size_t bytes = leaf.live_bytes;
  while (readable && leaf.needs_rewrite && job.sources.size() < kMostJoined) {
    Node* next = next_sibling(*job.sources.back());
    if (next == nullptr || (bytes += next->live_bytes) > join_threshold(env_.geometry)) break;
    NodePin pin(*next);
    if (!tree_.load(lock, *next)) break;
    job.sources.push_back(std::move(pin));
  }
  return job;
}

Status TreeWriter::take_keys(const Lock& lock, Job& job) {
  const Node& leaf = *job.sources.front();
  const bool readable = leaf.is_loaded();
  if (!readable && !blind_.is_settled(lock, leaf))
    return Error{EIO, "an index node with dirty data is unreadable, and has been written over"};
  // An unreadable leaf can still be appended to, which lets the journal move on.
  job.may_append = !readable || (!leaf.needs_rewrite && !leaf.pointer.is_null() &&
                                 store_.is_well_placed(lock, leaf.pointer));
  for (const NodePin& source : job.sources) {
    if (env_.runtime.upholds(Rule::kSettleBeforeWriting)) blind_.settle(lock, *source);
    source->needs_rewrite = false;
    if (!source->leaf) continue;
    for (SharedKeySet& set : source->leaf->freeze()) job.unwritten.push_back(std::move(set));
    if (readable) job.bases.push_back(source->leaf->base());
  }
  job.outputs = {{{leaf.range.begin, job.sources.back()->range.end}, nullptr, leaf.pointer}};
  return {};
}

Status TreeWriter::plan(Job& job) const {
  const TimePoint began = env_.runtime.now();
  const SharedKeySet changes = merge(as_layers(job.unwritten), Erasures::kKeep);
  std::vector<const KeySet*> layers = as_layers(job.bases);
  layers.insert(layers.begin(), changes.get());

  Output& output = job.outputs.front();
  const ByteCount grown =
      output.pointer.length + set_size(changes->encoded().size(), env_.geometry);
  if (job.may_append && (grown <= env_.geometry.node_size || changes->empty())) {
    job.appended = changes;
    if (!job.bases.empty()) output.keys = merge(layers, Erasures::kDrop);
  } else if (job.bases.empty()) {
    return Error{EIO, "an index node with dirty data is unreadable, and too full to be added to"};
  } else {
    plan_rewrite(job, layers);
  }
  const auto kind = job.outputs.size() > 1 ? Distribution::kSplitTime : Distribution::kSortTime;
  env_.statistics.histograms[kind].record(env_.runtime.now() - began);
  return {};
}

void TreeWriter::plan_rewrite(Job& job, std::span<const KeySet* const> layers) const {
  SectorRange range = job.outputs.front().range;
  KeySetBuilder live;
  overlay(layers, range, [&](const Extent& key) {
    Extent extent = key;
    const bool is_live = table_.keep_live_pointers(extent);
    // A dirty key without a live pointer can only be damage, and must go on giving errors.
    if (is_live ? extent.kind != ExtentKind::kErased : extent.dirty)
      live.add(is_live ? extent : key);
    return true;
  });
  const SharedKeySet all = live.finish();

  const size_t bytes = all->encoded().size();
  const size_t parts = bytes / split_threshold(env_.geometry) + 1;
  job.outputs.clear();
  for (size_t i = 0; i < all->size() && parts > 1; ++i) {
    const Extent extent = all->at(i);
    if (live.encoded_size() + extent.encoded_size() > bytes / parts) {
      job.outputs.push_back({{range.begin, extent.range.begin}, live.finish()});
      range.begin = extent.range.begin;
    }
    live.add(extent);
  }
  job.outputs.push_back({range, parts > 1 ? live.finish() : all});
}

Status TreeWriter::write_jobs(Lock& lock, std::vector<Job>& jobs) {
  {
    const Unlocked unlocked(lock);
    for (Job& job : jobs) TRY(plan(job));
  }
  for (Job& job : jobs) {
    for (Output& output : job.outputs) {
      if (job.appended || output.keys->empty()) continue;
      const Result<NodePointer> pointer = store_.allocate(lock, NodeKind::kLeaf);
      TRY(pointer);
      output.pointer = *pointer;
    }
  }
  {
    const Unlocked unlocked(lock);
    NodeBatch batch;
    for (Job& job : jobs) {
      for (Output& output : job.outputs) {
        const KeySet& set = job.appended ? *job.appended : *output.keys;
        if (!set.empty()) store_.append(batch, output.pointer, NodeKind::kLeaf, set.encoded());
        if (output.keys) describe(output.pointer, *output.keys);
      }
    }
    TRY(store_.write(batch));
  }
  // A written leaf forgets which entries changed it, and may have dropped keys that a recent
  // eviction made stale. Both are safe once the journal has caught up.
  return journal_.commit(lock);
}

void TreeWriter::finish_append(const Lock& lock, Job& job) {
  Node& node = *job.sources.front();
  if (!node.leaf) return;
  const ByteCount before = node.leaf->unwritten_memory();
  node.leaf->drop_frozen();
  tree_.set_base(lock, node, job.outputs.front().keys);
  tree_.recount_unwritten(lock, before, node);
  set_pointer(lock, node, job.outputs.front().pointer);
}

void TreeWriter::finish_rewrite(const Lock& lock, Job& job) {
  std::vector<std::shared_ptr<Node>> nodes;
  for (const Output& output : job.outputs) {
    Node& node =
        *nodes.emplace_back(std::make_shared<Node>(output.range, 0, output.pointer, nullptr));
    tree_.set_base(lock, node, output.keys);
    tree_.count_pointer(node, 1);
  }
  // What came in during the write moves over.
  for (const NodePin& source : job.sources) {
    Leaf& old = *source->leaf;
    const ByteCount before = old.unwritten_memory();
    old.drop_frozen();
    old.set_base(nullptr);
    for (const std::shared_ptr<Node>& node : nodes) {
      if (!node->range.overlaps(source->range)) continue;
      old.visit(node->range, [&](const Extent& extent) {
        tree_.insert(lock, *node, extent);
        return true;
      });
      node->leaf->last_change = std::max(node->leaf->last_change, old.last_change);
      node->leaf->last_removal = std::max(node->leaf->last_removal, old.last_removal);
      node->needs_rewrite |= source->needs_rewrite;
    }
    source->leaf.reset();
    tree_.recount_unwritten(lock, before, *source);
  }
  replace(lock, *job.sources.front(), job.sources.size(), std::move(nodes));
}

void TreeWriter::set_pointer(const Lock& /*lock*/, Node& node, const NodePointer& pointer) {
  tree_.count_pointer(node, -1);
  node.pointer = pointer;
  node.live_bytes = pointer.key_bytes;
  tree_.count_pointer(node, 1);
  if (node.parent != nullptr) node.parent->needs_rewrite = true;
}

// Puts `replacements` where `first` and its next siblings were, `count` in all.
void TreeWriter::replace(const Lock& lock, Node& first, size_t count,
                         std::vector<std::shared_ptr<Node>> replacements) {
  Counters<CacheCounter>& counters = env_.statistics.counters;
  if (replacements.size() > count)
    counters.add(CacheCounter::kNodeSplits, replacements.size() - count);
  if (replacements.size() < count)
    counters.add(CacheCounter::kNodeJoins, count - replacements.size());

  Node& parent = *first.parent;
  std::vector<std::shared_ptr<Node>> children = std::move(parent.children);
  const auto from =
      children.begin() + static_cast<ptrdiff_t>(parent.child_index(first.range.begin));
  const auto to = from + static_cast<ptrdiff_t>(count);
  std::for_each(from, to, [&](const std::shared_ptr<Node>& old) {
    store_.retire(lock, old->pointer);
    set_pointer(lock, *old, {});
    tree_.set_children(lock, *old, {});
    old->parent = nullptr;
  });
  children.insert(children.erase(from, to), replacements.begin(), replacements.end());
  tree_.set_children(lock, parent, std::move(children));
}

// Splits a changed interior node that is too full, or joins one that is thin to its neighbour.
Status TreeWriter::rebalance(Lock& lock, Node& node) {
  const size_t capacity = node_capacity(env_.geometry) / ChildEntry::kEncodedSize;
  const NodePin pin(node);
  TRY(tree_.load(lock, node));
  Node* next = node.children.size() < capacity / 4 ? next_sibling(node) : nullptr;
  if (next != nullptr && !tree_.load(lock, *next)) next = nullptr;
  if (next == nullptr && node.children.size() <= capacity) return {};

  if (node.parent == nullptr) {
    auto root = std::make_shared<Node>(kWholeIndex, node.level + 1, NodePointer(), nullptr);
    tree_.set_children(lock, *root, {tree_.root_});
    tree_.root_ = std::move(root);
  }
  std::vector<std::shared_ptr<Node>> children = node.children;
  if (next != nullptr)
    children.insert(children.end(), next->children.begin(), next->children.end());
  const size_t parts = children.size() / (capacity * 3 / 4) + 1;
  std::vector<std::shared_ptr<Node>> nodes;
  for (size_t part = 0; part < parts; ++part) {
    const auto from = children.begin() + static_cast<ptrdiff_t>(children.size() * part / parts);
    const auto to = children.begin() + static_cast<ptrdiff_t>(children.size() * (part + 1) / parts);
    const SectorRange range{(*from)->range.begin, (*(to - 1))->range.end};
    Node& made =
        *nodes.emplace_back(std::make_shared<Node>(range, node.level, NodePointer(), nullptr));
    tree_.set_children(lock, made, {from, to});
    made.needs_rewrite = true;
  }
  replace(lock, node, next != nullptr ? 2 : 1, std::move(nodes));
  return {};
}

Status TreeWriter::write_level(Lock& lock, uint8_t level) {
  const auto next_changed = [&](Sector from) {
    return find_in_memory(*tree_.root_, level, from, [](Node& node) { return node.needs_rewrite; });
  };
  for (Node* node = next_changed(Sector(0)); node != nullptr;) {
    const Sector end = node->range.end;
    TRY(rebalance(lock, *node));
    node = next_changed(end);
  }

  for (Sector from; next_changed(from) != nullptr;) {
    std::vector<std::pair<NodePin, NodePointer>> written;
    NodeBatch batch;
    while (written.size() < kLargestBatch && next_changed(from) != nullptr) {
      NodePin node(*next_changed(from));
      from = node->range.end;
      TRY(tree_.load(lock, *node));
      Result<NodePointer> pointer = store_.allocate(lock, NodeKind::kInterior);
      TRY(pointer);
      std::vector<ChildEntry> entries;
      for (const std::shared_ptr<Node>& child : node->children) {
        entries.push_back({child->range.end, child->pointer});
        pointer->has_dirty |= child->pointer.has_dirty;
      }
      store_.append(batch, *pointer, NodeKind::kInterior, encode_children(entries));
      written.emplace_back(std::move(node), *pointer);
    }
    {
      const Unlocked unlocked(lock);
      TRY(store_.write(batch));
    }
    for (const auto& [node, pointer] : written) {
      store_.retire(lock, node->pointer);
      set_pointer(lock, *node, pointer);
      node->needs_rewrite = false;
    }
  }
  return {};
}

Result<const Node*> TreeWriter::write_interior(Lock& lock) {
  for (uint8_t level = 1; level <= tree_.root_->level; ++level) TRY(write_level(lock, level));

  // A root with one child is a level too many.
  while (tree_.root_->level > 1 && tree_.root_->children.size() == 1) {
    const std::shared_ptr<Node> old = std::exchange(tree_.root_, tree_.root_->children.front());
    tree_.root_->parent = nullptr;
    store_.retire(lock, old->pointer);
    set_pointer(lock, *old, {});
    tree_.set_children(lock, *old, {});
  }
  return static_cast<const Node*>(tree_.root_.get());
}

}  // namespace bcache
