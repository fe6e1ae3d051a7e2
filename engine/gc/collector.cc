#include "engine/gc/collector.h"

namespace bcache {
namespace {

// One pass evacuates up to this fraction of the buckets.
constexpr uint64_t kPassFraction = 16;
// What is carried over is there twice until its old bucket goes, so that is done in smaller
// batches.
constexpr uint64_t kDoomedFraction = 32;
constexpr double kPressureToCompact = 0.6;
constexpr unsigned kSparsePercent = 50;
constexpr unsigned kDesperatePercent = 90;
constexpr int kFruitlessPasses = 3;
constexpr uint64_t kMostSparedPerDoomed = 3;
constexpr size_t kMovesPerStep = 32;
// A rest is this many times as long as the step before it.
constexpr int kRestRatio = 15;
constexpr Duration kLongestRest = std::chrono::milliseconds(50);
constexpr Duration kQuietBeforeSettling = std::chrono::seconds(2);
constexpr size_t kLeavesSettledPerStep = 16;
constexpr Duration kRetryInterval = std::chrono::seconds(1);

bool lacks_room(const Status& status) { return !status && status.error().code == ENOSPC; }

uint64_t doomed_at_once(const BucketCensus& census) { return census.total() / kDoomedFraction + 1; }

}  // namespace

Collector::Collector(Environment& env, CacheDevices& devices, BucketTable& table,
                     Allocator& allocator, DataWriter& writer, NodeStore& store, BTree& tree,
                     VolumeTable& volumes, BlindWrites& blind, ExtentMap& map,
                     Checkpointer& checkpointer, Mover& mover, Appraiser& appraiser)
    : env_(env),
      devices_(devices),
      table_(table),
      allocator_(allocator),
      writer_(writer),
      store_(store),
      tree_(tree),
      volumes_(volumes),
      blind_(blind),
      map_(map),
      checkpointer_(checkpointer),
      mover_(mover),
      appraiser_(appraiser),
      job_(env.dispatcher, "bcache-gc", [this] { return step(); }) {}

Status Collector::collect(Haste haste, const Progress& progress) {
  const std::lock_guard turn(gate_);
  // Ours will meet whatever else stopped that one.
  if (Status earlier = run_pass(haste, progress); pass_) return earlier;
  if (devices_.failed()) return devices_.failure();
  {
    Lock lock(env_.metadata);
    begin_pass(lock, true, false);
  }
  Status status = run_pass(haste, progress);
  // Only a second copy has to find room. Compaction may leave data where it is.
  const bool is_rebuilding = devices_.present_count() > 1 && !devices_.is_redundant();
  return lacks_room(status) && !is_rebuilding ? Status() : std::move(status);
}

Status Collector::run_pass(Haste haste, const Progress& progress) {
  Status status;
  while (pass_) {
    if (progress && !report_progress(progress)) {
      job_.wake();
      return Error{ECANCELED, "the pass goes on in the background"};
    }
    const TimePoint began = env_.runtime.now();
    status = advance();
    if (haste == Haste::kLeisurely) sleep_for(env_.runtime, rest_after(began));
  }
  return status;
}

bool Collector::report_progress(const Progress& progress) {
  const ByteCount total = env_.geometry.node_size * tree_.shape(Lock(env_.metadata)).nodes;
  return progress(std::min(env_.geometry.node_size * pass_->leaves, total), total);
}

Duration Collector::rest_after(TimePoint began) {
  const bool has_clients =
      std::exchange(requests_seen_, devices_.requests()) != devices_.requests();
  if (!pass_ || pass_->urgent || !has_clients) return {};
  const Lock lock(env_.metadata);
  if (allocator_.hold_pressure(lock) >= kPressureToCompact ||
      allocator_.staleness(lock).generations_running_out) {
    return {};
  }
  for (size_t device = 0; device < kMaxDevices; ++device) {
    if (devices_.present(device) && is_short_of_victims(lock, device)) return {};
  }
  return std::min((env_.runtime.now() - began) * kRestRatio, kLongestRest);
}

Status Collector::evacuate(size_t device, uint32_t first, const Progress& progress) {
  const std::lock_guard turn(gate_);
  run_pass().ignore();  // Ours will meet whatever stopped that one.
  std::vector<BucketId> leaving;
  Lock lock(env_.metadata);
  writer_.close_all(lock);  // Or data could be moved into the very bucket that it is leaving.
  for (uint32_t index = std::max(first, env_.geometry.first_bucket()); index < table_.size(device);
       ++index) {
    if (!table_.at(lock, BucketId::on(device, index)).record.is_held()) continue;
    leaving.push_back(BucketId::on(device, index));
    table_.set_leaving(lock, leaving.back(), true);
  }
  const size_t total = leaving.size();
  const size_t per_pass = table_.census(lock, device).total() / kPassFraction + 1;
  for (int fruitless = 0; !leaving.empty();) {
    pass_ = Pass{.began = env_.runtime.now()};
    pass_->evacuating.assign(
        leaving.end() - static_cast<ptrdiff_t>(std::min(per_pass, leaving.size())), leaving.end());
    start_pass(lock);
    lock.unlock();
    const Status moved = run_pass();
    const ByteCount bucket = env_.geometry.bucket_size;
    if (progress && !progress(bucket * (total - leaving.size()), bucket * total)) {
      return Error{ECANCELED, "it was cancelled"};
    }
    lock.lock();
    // One that has been reclaimed and filled again is no longer leaving.
    const size_t gone = std::erase_if(leaving, [&](BucketId id) {
      return !table_.at(lock, id).leaving || !table_.at(lock, id).record.is_held();
    });
    fruitless = gone == 0 ? fruitless + 1 : 0;
    if (fruitless < kFruitlessPasses) continue;
    return moved ? Error{EIO, "some dirty data cannot be read. With no server running, " +
                                  advise("check", devices_.subject()) + " lists it"}
                 : moved.error();
  }
  return {};
}

bool Collector::make_room() {
  const std::lock_guard turn(gate_);
  for (bool began = false; !devices_.failed(); began = true) {
    run_pass().ignore();  // What counts is whether there is room.
    Lock lock(env_.metadata);
    if (!began) settle(lock, SIZE_MAX);
    const bool stalled = allocator_.staleness(lock).generations_running_out;
    if (allocator_.room_to_hold(lock) > 0 && (began || !stalled)) return true;
    if (began || !begin_pass(lock, false, true)) break;
  }
  return false;
}

Duration Collector::step() {
  const std::lock_guard turn(gate_);
  const TimePoint began = env_.runtime.now();
  if (began < next_attempt_) return next_attempt_ - began;
  if (!pass_) {
    if (devices_.failed()) return kUntilWoken;
    Lock lock(env_.metadata);
    if (!begin_pass(lock, false, false)) return settle_when_quiet(lock);
  }
  const Duration rest = advance() ? rest_after(began) : kRetryInterval;
  next_attempt_ = env_.runtime.now() + rest;
  return kAgain;
}

Duration Collector::settle_when_quiet(Lock& lock) {
  const Duration wait = blind_.last_write(lock) + kQuietBeforeSettling - env_.runtime.now();
  if (!blind_.next_unsettled(lock, {})) return kUntilWoken;
  if (wait > Duration::zero()) return wait;
  return settle(lock, kLeavesSettledPerStep) ? kAgain : kUntilWoken;
}

// Skips leaves that cannot be read. False if it settled none.
bool Collector::settle(Lock& lock, size_t most) {
  size_t settled = 0;
  for (auto next = blind_.next_unsettled(lock, {}); next && settled < most;
       next = blind_.next_unsettled(lock, *next + Sector(1))) {
    if (map_.settled_leaf(lock, *next)) ++settled;
  }
  return settled != 0;
}

bool Collector::begin_pass(Lock& lock, bool forced, bool desperate) {
  Pass pass{.began = env_.runtime.now()};
  const Allocator::Staleness staleness = allocator_.staleness(lock);
  const bool pressed =
      allocator_.hold_pressure(lock) >= kPressureToCompact && pass.began >= next_compaction_;
  Sector capacity;
  for (size_t device = 0; device < kMaxDevices; ++device) {
    if (!devices_.present(device)) continue;
    const BucketCensus& census = table_.census(lock, device);
    capacity += env_.geometry.bucket_sectors() * census.total();
    const Sector held_space = env_.geometry.bucket_sectors() * census.held;
    const bool wasteful = census.held_sectors * 100 < held_space * kSparsePercent;
    if (forced || desperate || (pressed && wasteful)) {
      const std::vector<BucketId> sparse =
          choose_sparse(lock, device, desperate ? kDesperatePercent : kSparsePercent);
      pass.evacuating.insert(pass.evacuating.end(), sparse.begin(), sparse.end());
      pass.sparse += sparse.size();
    }
    choose_doomed(lock, device, pass);
  }
  const bool sheds_zeroes = has_too_many_zeroes(lock);
  pass.thorough =
      forced || sheds_zeroes || staleness.generations_running_out || staleness.evicted > capacity;
  if (!pass.thorough && pass.evacuating.empty()) return false;

  pass.urgent |= sheds_zeroes || staleness.generations_running_out;
  pass_ = std::move(pass);
  start_pass(lock);
  return true;
}

// Clean zero keys take no bucket, so no eviction ever ends them. When the index has outgrown its
// share and they may be much of it, a pass drops them.
bool Collector::has_too_many_zeroes(const Lock& lock) const {
  constexpr uint64_t kFewestWorthAPass = 256;
  return map_.clean_zeroes_made(lock) - zeroes_at_last_sweep_ >=
             std::max(kFewestWorthAPass, tree_.shape(lock).keys / kPassFraction) &&
         !map_.has_room_for_clean_zero(lock);
}

void Collector::start_pass(Lock& lock) {
  for (const BucketId id : pass_->evacuating) {
    if (table_.contains(id)) table_.begin_evacuating(lock, id);
  }
  pass_->thorough |= allocator_.staleness(lock).generations_running_out;
  if (!pass_->thorough) return;
  allocator_.reset_staleness(lock);
  zeroes_at_last_sweep_ = map_.clean_zeroes_made(lock);
  table_.begin_sweep(lock);
}

std::vector<BucketId> Collector::choose_sparse(Lock& lock, size_t device,
                                               unsigned fullest_percent) {
  constexpr uint32_t kBetweenPauses = 16384;
  const Sector fullest = env_.geometry.bucket_sectors() * fullest_percent / 100;
  const Sector budget =
      env_.geometry.bucket_sectors() * (table_.census(lock, device).total() / kPassFraction + 2);
  // A heap with the fullest on top, which is shed when the rest use up the budget.
  std::vector<std::pair<Sector, BucketId>> sparse;
  Sector to_move;
  for (uint32_t index = env_.geometry.first_bucket(); index < table_.size(device); ++index) {
    const Bucket& bucket = table_.at(lock, BucketId::on(device, index));
    const Sector held = Sector(bucket.record.dirty) + Sector(bucket.record.pinned);
    if (held && held <= fullest && bucket.holds == 0) {
      sparse.emplace_back(held, BucketId::on(device, index));
      std::push_heap(sparse.begin(), sparse.end());
      for (to_move += held; to_move > budget; sparse.pop_back()) {
        std::pop_heap(sparse.begin(), sparse.end());
        to_move -= sparse.back().first;
      }
    }
    if (index % kBetweenPauses == 0) const Unlocked let_requests_in(lock);
  }
  // Unless it frees more than it fills, moving would go on for ever.
  if (to_move + env_.geometry.bucket_sectors() > env_.geometry.bucket_sectors() * sparse.size())
    return {};
  std::vector<BucketId> chosen;
  chosen.reserve(sparse.size());
  for (const auto& [held, id] : sparse) chosen.push_back(id);
  return chosen;
}

// Whether so few buckets are ready to go that they may not last through a pass.
bool Collector::is_short_of_victims(const Lock& lock, size_t device) const {
  const BucketCensus& census = table_.census(lock, device);
  return census.free + census.expendable <=
         doomed_at_once(census) / 2 + allocator_.free_target(lock, device);
}

void Collector::choose_doomed(Lock& lock, size_t device, Pass& pass) {
  if (env_.settings.replacement.get() != Replacement::kFrequency ||
      !is_short_of_victims(lock, device))
    return;
  constexpr uint64_t kBetweenPauses = 256;
  const uint64_t batch = doomed_at_once(table_.census(lock, device));
  uint64_t doomed = 0;
  for (uint64_t spared = 0; doomed < batch && spared <= batch * kMostSparedPerDoomed;) {
    const std::vector<BucketId> victims =
        allocator_.next_victims(lock, device, std::min(batch - doomed, kBetweenPauses));
    if (victims.empty()) break;
    for (const BucketId id : victims) {
      pass.evacuating.push_back(id);
      table_.begin_evacuating(lock, id);  // So that it is not offered again.
      if (appraiser_.spares(lock, table_.at(lock, id))) table_.spare(lock, id);
      ++(table_.at(lock, id).spared ? spared : doomed);
    }
    pass.urgent = true;
    const Unlocked let_requests_in(lock);
  }
  pass.carry_budget += env_.geometry.bucket_sectors() * doomed * 3 / 4;
}

Status Collector::advance() {
  Pass& pass = *pass_;
  const bool is_leaf_done = pass.to_move.empty() && pass.to_tidy.empty();
  if (devices_.failed() || (is_leaf_done && pass.position == kWholeIndex.end)) return finish_pass();
  Status status = is_leaf_done ? visit_next_leaf() : pass.to_move.empty() ? tidy() : move_some();
  if (!status && (pass.outcome || lacks_room(pass.outcome))) pass.outcome = std::move(status);
  return {};
}

Status Collector::visit_next_leaf() {
  Pass& pass = *pass_;
  Lock lock(env_.metadata);
  const Result<Node*> leaf = map_.settled_leaf(lock, pass.position);
  pass.position = tree_.deepest_in_memory(lock, pass.position).range.end;
  ++pass.leaves;
  if (leaf) {
    inspect(lock, **leaf);
  } else {
    pass.saw_every_leaf = false;
  }
  return leaf.status();
}

Status Collector::move_some() {
  std::deque<Extent>& left = pass_->to_move;
  const auto end = left.begin() + static_cast<ptrdiff_t>(std::min(left.size(), kMovesPerStep));
  const std::vector<Extent> some(left.begin(), end);
  left.erase(left.begin(), end);
  return mover_.move(some);
}

Status Collector::tidy() {
  return map_.edit(std::exchange(pass_->to_tidy, {}), [&](const Lock& held, Extent& extent) {
    if (!is_untidy(held, extent)) return false;
    if (!extent.pinned) extent = Extent::erasure(extent.range);
    return true;  // Inserting it again puts its pin right.
  });
}

void Collector::inspect(const Lock& lock, Node& leaf) {
  size_t live_bytes = 0;
  bool has_stale = false;
  leaf.leaf->visit(leaf.range, [&](Extent& extent) {
    const size_t copies = extent.pointers.size();
    const bool is_live = table_.keep_live_pointers(extent) && extent.kind != ExtentKind::kErased;
    has_stale |= extent.pointers.size() != copies;
    if (!is_live) return true;
    live_bytes += extent.encoded_size();
    if (extent.has_data()) plan_moves(lock, extent);
    if (is_untidy(lock, extent)) pass_->to_tidy = leaf.range;
    return true;
  });
  leaf.live_bytes = static_cast<uint32_t>(std::min<size_t>(live_bytes, UINT32_MAX));
  if (!pass_->thorough) return;

  if (has_stale) tree_.request_rewrite(lock, leaf);
  for (Node* node = &leaf; node != nullptr; node = node->parent) {
    if (!store_.is_well_placed(lock, node->pointer)) tree_.request_rewrite(lock, *node);
  }
  // A rewrite takes in thin neighbours to its right.
  if (const size_t index = leaf.parent->child_index(leaf.range.begin); index > 0) {
    Node& previous = *leaf.parent->children[index - 1];
    if (previous.live_bytes + live_bytes <= join_threshold(env_.geometry)) {
      tree_.request_rewrite(lock, previous);
    }
  }
}

void Collector::plan_moves(const Lock& lock, const Extent& extent) {
  const bool evacuating = std::any_of(
      extent.pointers.begin(), extent.pointers.end(),
      [&](const Pointer& pointer) { return table_.at(lock, pointer.bucket).evacuating; });
  if (extent.dirty || extent.pinned) {
    const bool lacks_a_copy =
        extent.dirty && pass_->thorough && extent.pointers.size() < devices_.present_count();
    if (evacuating || lacks_a_copy) pass_->to_move.push_back(extent);
  } else if (evacuating) {
    for (const SectorRange hot : appraiser_.review(lock, extent, pass_->carry_budget))
      pass_->to_move.push_back(extent.clipped(hot));
  }
}

bool Collector::is_being_cut_off(const Lock& lock, const Extent& extent) const {
  return std::any_of(extent.pointers.begin(), extent.pointers.end(), [&](const Pointer& pointer) {
    return !allocator_.uses(lock, pointer.bucket);
  });
}

bool Collector::is_untidy(const Lock& lock, const Extent& extent) {
  if (extent.kind == ExtentKind::kForgotten) return true;
  if (extent.reads_zero()) return !extent.dirty && !map_.has_room_for_clean_zero(lock);
  if (!extent.pinned) return !extent.dirty && is_being_cut_off(lock, extent);
  // A crash in the middle of `unpin` leaves these.
  const VolumeRecord* volume = volumes_.find(lock, VolumeId::at(extent.range.begin));
  return volume == nullptr || !volume->pins.overlaps(extent.range);
}

Status Collector::finish_pass() {
  Pass pass = *std::exchange(pass_, std::nullopt);
  const Status saved = devices_.failed() ? devices_.failure()
                       : pass.thorough   ? checkpointer_.checkpoint()
                                         : Status();
  env_.runtime.release_free_memory(env_.settings.memory.get());
  Lock lock(env_.metadata);
  size_t still_held = 0;
  for (const BucketId id : pass.evacuating) {
    // Else it has been reclaimed already.
    if (!table_.contains(id) || !table_.at(lock, id).evacuating) continue;
    table_.finish_evacuating(lock, id);
    if (table_.at(lock, id).record.is_held()) ++still_held;
  }
  // Data that is unreadable, or whose keys are lost, stays, and would be chosen again at once.
  if (pass.sparse != 0 && still_held >= pass.sparse)
    next_compaction_ = env_.runtime.now() + kRetryInterval;
  TRY(saved);
  if (pass.thorough && pass.saw_every_leaf) table_.finish_sweep(lock);
  allocator_.job().wake();
  env_.statistics.counters.add(CacheCounter::kGcRuns);
  env_.statistics.histograms[Distribution::kGcTime].record(env_.runtime.now() - pass.began);
  return pass.outcome;
}

}  // namespace bcache
