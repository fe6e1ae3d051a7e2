#include "engine/index/btree.h"

#include "engine/base/scope_exit.h"

namespace bcache {
namespace {

constexpr ByteCount kChildMemory{sizeof(Node) + 64};

bool may_have_dirty(const Node& node) {
  if (node.level == 0)
    return node.pointer.has_dirty || (node.leaf && node.leaf->has_unwritten_dirty());
  return node.is_loaded() || node.pointer.has_dirty;
}

// The first node in `range` that may have dirty keys and has no loaded children.
Node* find_maybe_dirty(Node& node, SectorRange range) {
  if (!may_have_dirty(node)) return nullptr;
  if (node.children.empty()) return &node;
  for (size_t i = node.child_index(range.begin); i < node.children.size(); ++i) {
    if (node.children[i]->range.begin >= range.end) break;
    if (Node* found = find_maybe_dirty(*node.children[i], range)) return found;
  }
  return nullptr;
}

}  // namespace

size_t Node::child_index(Sector position) const {
  return static_cast<size_t>(std::upper_bound(child_ends.begin(), child_ends.end(), position) -
                             child_ends.begin());
}

BTree::BTree(Environment& env, NodeStore& store, std::function<void()> wake_writer)
    : env_(env),
      store_(store),
      wake_writer_(std::move(wake_writer)),
      root_(std::make_shared<Node>(kWholeIndex, 1, NodePointer(), nullptr)) {}

void BTree::mount(const Lock& /*lock*/, const NodePointer& root, uint8_t level) {
  root_ = std::make_shared<Node>(kWholeIndex, level, root, nullptr);
}

Status BTree::claim_below(Lock& lock, Node& node) {
  TRY(store_.claim(lock, node.pointer));
  count_pointer(node, 1);
  if (node.level == 0) return {};
  const NodePin pin(node);
  TRY(load(lock, node));
  for (const std::shared_ptr<Node>& child : node.children) TRY(claim_below(lock, *child));
  return {};
}

Node& BTree::deepest_in_memory(const Lock& /*lock*/, Sector position) const {
  for (Node* node = root_.get();; node = node->children[node->child_index(position)].get()) {
    if (!node->referenced)
      node->referenced = true;  // A store would take it from other CPUs' caches.
    if (node->children.empty()) return *node;
  }
}

Node* BTree::first_maybe_dirty(const Lock& /*lock*/, SectorRange range) const {
  return range.empty() ? nullptr : find_maybe_dirty(*root_, range);
}

Result<Node*> BTree::find_leaf(Lock& lock, Sector position) {
  for (;;) {
    Node* node = &deepest_in_memory(lock, position);
    if (node->level == 0) return node;
    TRY(load(lock, *node));
  }
}

Result<Node*> BTree::load_leaf(Lock& lock, Sector position) {
  for (;;) {
    Result<Node*> node = find_leaf(lock, position);
    if (!node || (*node)->is_loaded()) return node;
    TRY(load(lock, **node));
  }
}

Status BTree::load_range(Lock& lock, SectorRange range) {
  std::vector<NodePin> pins;
  for (Sector position = range.begin; position < range.end;) {
    Node* node = &deepest_in_memory(lock, position);
    if (node->is_loaded()) {
      position = node->range.end;
      continue;
    }
    // Pinned, what has been loaded cannot be lost to the loading of the rest.
    pins.emplace_back(*node);
    TRY(load(lock, *node));
    position = range.begin;
  }
  return {};
}

bool BTree::is_loaded(const Lock& lock, SectorRange range) const {
  while (!range.empty()) {
    const Node& node = deepest_in_memory(lock, range.begin);
    if (!node.is_loaded()) return false;
    range.begin = node.range.end;
  }
  return true;
}

void BTree::pin(const Lock& lock, SectorRange range, std::vector<NodePin>& pins) const {
  while (!range.empty())
    range.begin = pins.emplace_back(deepest_in_memory(lock, range.begin))->range.end;
}

Result<Sector> BTree::seek_dirty(Lock& lock, SectorRange range) {
  std::vector<NodePin> pins;
  for (;;) {
    Node* node = first_maybe_dirty(lock, range);
    if (node == nullptr) return range.end;
    range.begin = std::max(range.begin, node->range.begin);
    if (node->level == 0) return range.begin;
    pins.emplace_back(*node);
    TRY(load(lock, *node));
  }
}

// Succeeds without loading it if the writer has replaced the node meanwhile.
Status BTree::load(Lock& lock, Node& node) {
  const NodePin pin(node);
  while (node.loading) loaded_.wait(lock);
  if (node.is_loaded() || (node.parent == nullptr && &node != root_.get())) return {};

  const NodePointer pointer = node.pointer;
  const SectorRange range = node.range;
  node.loading = true;
  Result<Loaded> loaded = [&] {
    const OnLeaving tell_others([&] {
      node.loading = false;
      loaded_.notify_all();
    });
    const Unlocked unlocked(lock);
    return read(node, pointer, range);
  }();
  if (node.pointer != pointer) return {};

  if (!loaded && node.level == 0 && !pointer.has_dirty) {
    // The backing has all that it held.
    env_.runtime.log(Severity::kError,
                     "dropping the clean data of an index node: " + loaded.error().message);
    KeySetBuilder forgotten;
    forgotten.add({.range = range, .kind = ExtentKind::kForgotten});
    loaded = Loaded{.keys = forgotten.finish(), .has_bad_copy = true};
  }
  if (!loaded && unreadable_ != nullptr) {
    if (pointer.has_dirty) unreadable_->add(range);
    loaded = read(node, NodePointer(), range);
    loaded->has_bad_copy = true;
  }
  node.is_unreadable = !loaded;
  if (!loaded) {
    return Error{EIO, "cannot read an index node: " + loaded.error().message,
                 Reason::kUnreadableIndex};
  }
  install(lock, node, std::move(*loaded));
  trim_memory(lock);
  return {};
}

Result<BTree::Loaded> BTree::read(Node& node, const NodePointer& pointer, SectorRange range) {
  const bool is_leaf = node.level == 0;
  if (pointer.is_null()) {
    return is_leaf ? Loaded{.keys = KeySetBuilder().finish()} : Loaded{.children = {{range.end}}};
  }
  const NodeKind kind = is_leaf ? NodeKind::kLeaf : NodeKind::kInterior;
  const auto still_wanted = [&] {
    const Lock lock(env_.metadata);
    return node.pointer == pointer;
  };
  // `load` drops a clean leaf that cannot be read, and its keys then stay in their buckets' counts.
  // Offline tools count afresh, so they need not wait.
  const bool is_last_chance = is_leaf && !pointer.has_dirty && unreadable_ == nullptr;
  const auto content = is_last_chance ? store_.read_patiently(pointer, kind, still_wanted)
                                      : store_.read(pointer, kind, still_wanted);
  TRY(content);
  Loaded loaded{.has_bad_copy = content->has_bad_copy};
  if (!is_leaf) {
    auto children = decode_children(content->payloads.back(), range, env_.geometry);
    TRY(children);
    loaded.children = std::move(*children);
    return loaded;
  }

  const TimePoint began = env_.runtime.now();
  std::vector<SharedKeySet> sets;
  for (auto payload = content->payloads.rbegin(); payload != content->payloads.rend(); ++payload) {
    auto set = KeySet::parse(*payload, range, env_.geometry);
    TRY(set);
    sets.push_back(std::make_shared<const KeySet>(std::move(*set)));
  }
  loaded.keys = sets.size() == 1 ? sets[0] : merge(as_layers(sets), Erasures::kDrop);
  env_.statistics.histograms[Distribution::kSortTime].record(env_.runtime.now() - began);
  return loaded;
}

void BTree::install(const Lock& lock, Node& node, Loaded loaded) {
  if (loaded.has_bad_copy) request_rewrite(lock, node);
  if (node.level == 0) return set_base(lock, node, std::move(loaded.keys));

  std::vector<std::shared_ptr<Node>> children;
  Sector begin = node.range.begin;
  for (const ChildEntry& child : loaded.children) {
    children.push_back(std::make_shared<Node>(SectorRange{begin, child.end}, node.level - 1,
                                              child.pointer, &node));
    begin = child.end;
  }
  set_children(lock, node, std::move(children));
}

void BTree::set_base(const Lock& /*lock*/, Node& node, SharedKeySet base) {
  charge(node, base ? base->memory() + ByteCount(sizeof(Leaf)) : 0_B);
  if (!node.leaf) node.leaf = std::make_unique<Leaf>();
  node.leaf->set_base(std::move(base));
  if (!node.leaf->base() && !node.leaf->has_unwritten()) node.leaf.reset();
}

void BTree::set_children(const Lock& /*lock*/, Node& node,
                         std::vector<std::shared_ptr<Node>> children) {
  charge(node, kChildMemory * children.size());
  std::vector<Sector> ends;
  ends.reserve(children.size());
  for (const std::shared_ptr<Node>& child : children) {
    child->parent = &node;
    ends.push_back(child->range.end);
  }
  node.children = std::move(children);
  node.child_ends = std::move(ends);
}

void BTree::charge(Node& node, ByteCount memory) {
  memory_ += (memory - std::exchange(node.loaded_memory, memory)).value;
  if (memory && !std::exchange(node.in_clock, true)) clock_.push_back(node.shared_from_this());
}

void BTree::insert(const Lock& lock, Node& node, const Extent& extent) {
  INVARIANT(node.level == 0 && node.range.contains(extent.range));
  if (!node.leaf) node.leaf = std::make_unique<Leaf>();
  const ByteCount before = node.leaf->unwritten_memory();
  node.leaf->insert(extent);
  recount_unwritten(lock, before, node);
  if (node.leaf->unwritten_bytes() > node_capacity(env_.geometry) &&
      !std::exchange(has_overgrown_leaf_, true)) {
    wake_writer_();
  }
}

void BTree::recount_unwritten(const Lock& lock, ByteCount before, const Node& node) {
  count_as_unwritten(lock, (node.leaf ? node.leaf->unwritten_memory() : 0_B) - before);
}

void BTree::count_as_unwritten(const Lock& /*lock*/, ByteCount gain) {
  unwritten_memory_ += gain;
  if (gain) memory_ += gain.value;
}

void BTree::request_rewrite(const Lock& /*lock*/, Node& node) { node.needs_rewrite = true; }

void BTree::count_pointer(const Node& node, int64_t sign) {
  const auto factor = static_cast<uint64_t>(sign);
  if (!node.pointer.is_null()) shape_.nodes += factor;
  if (node.level != 0) return;
  shape_.keys += node.pointer.keys * factor;
  shape_.key_bytes += ByteCount(node.pointer.key_bytes) * factor;
}

TreeShape BTree::shape(const Lock& /*lock*/) const {
  TreeShape shape = shape_;
  shape.depth = root_->level;
  shape.root_bytes = ByteCount(root_->children.size() * ChildEntry::kEncodedSize);
  return shape;
}

bool BTree::can_unload(const Node& node) const {
  if (node.pins != 0 || &node == root_.get()) return false;
  if (node.level == 0) return true;
  return !node.needs_rewrite &&
         std::none_of(node.children.begin(), node.children.end(), [](const auto& child) {
           return child->leaf || child->is_loaded() || child->pins != 0 || child->needs_rewrite;
         });
}

void BTree::trim_memory(const Lock& lock) {
  const ByteCount limit = memory_limit();
  const ByteCount before = memory();
  for (size_t turns = 2 * clock_.size(); turns > 0 && !clock_.empty() && memory() > limit;
       --turns) {
    std::shared_ptr<Node> node = std::move(clock_.front());
    clock_.pop_front();
    if (node->is_loaded() && (std::exchange(node->referenced, false) || !can_unload(*node))) {
      clock_.push_back(std::move(node));
      continue;
    }
    node->in_clock = false;
    if (!node->is_loaded()) continue;
    node->level == 0 ? set_base(lock, *node, nullptr) : set_children(lock, *node, {});
  }
  unloaded_ += before - std::min(before, memory());
  if (unloaded_ < env_.settings.memory.get() / 8) return;
  unloaded_ = 0_B;
  wake_writer_();
}

}  // namespace bcache
