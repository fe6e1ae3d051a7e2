#include "engine/volume/prefetcher.h"

#include "engine/base/scope_exit.h"
#include "engine/policy/readahead.h"

namespace bcache {
namespace {

using namespace std::chrono_literals;

// So many fetches at once are enough to fill any link.
constexpr uint32_t kMostFetches = 32;
constexpr size_t kMostOrders = 64;
constexpr Duration kRestWhileHeldUp = 500ms;

// For so long after a client's miss the filling makes one short fetch at a time, with a rest after
// it that is kYieldingRest times as long.
constexpr Duration kYieldAfterMiss = 1s;
constexpr Sector kYieldingFetch = to_sectors(256_KiB);
constexpr int kYieldingRest = 3;

// What bcache-warm asks for.
bool is_standing(Purpose purpose) {
  return purpose == Purpose::kExpected || purpose == Purpose::kFilling;
}

// One way to the backing is left for clients' misses.
uint32_t most_at_once(Purpose purpose, uint32_t parallelism) {
  const bool is_scattered = purpose == Purpose::kExpected || purpose == Purpose::kWarming;
  return std::clamp(parallelism - 1, 1U, is_scattered ? kMostFetches : kMostBackgroundFetches);
}

}  // namespace

Prefetcher::Prefetcher(Store& store, const VolumeSession& session, BackingLink& link,
                       Filler& filler)
    : store_(store),
      runtime_(store.env.runtime),
      session_(session),
      link_(link),
      filler_(filler),
      job_(store.env.dispatcher, "bcache-fetch", kMostFetches, [this] { return step(); }) {}

ByteCount Prefetcher::fetch_size() const {
  const ByteCount affordable =
      std::max(store_.env.settings.memory.get() / 4 / kMostBackgroundFetches, 1_MiB);
  return choose_fetch_size(std::min(link_.read_model().balanced_request(), affordable),
                           link_.info().preferred_block);
}

Prefetcher::OrderPointer Prefetcher::add(const Lock& /*lock*/, std::span<const SectorRange> ranges,
                                         Purpose purpose) {
  auto order = std::make_shared<Order>(Order{purpose, {}, {ranges.begin(), ranges.end()}});
  for (const SectorRange range : ranges) order->left += range.length();
  const auto is_later = [&](const OrderPointer& other) { return other->purpose > purpose; };
  if (order->left) orders_.insert(std::ranges::find_if(orders_, is_later), order);
  job_.wake();
  return order;
}

void Prefetcher::submit(std::span<const SectorRange> ranges, Purpose purpose, Listener listener) {
  const Lock lock(mutex_);
  if (ranges.empty() || (orders_.size() >= kMostOrders && !is_standing(purpose))) return;
  add(lock, ranges, purpose)->listener = std::move(listener);
}

Status Prefetcher::fetch(std::span<const SectorRange> ranges, Purpose purpose,
                         const Progress& progress) {
  for (const SectorRange range : ranges) filler_.forget_holes(range);
  Lock lock(mutex_);
  const OrderPointer order = add(lock, ranges, purpose);
  const OnLeaving withdraw([&] {
    orders_.remove(order);
    if (!orders_.empty()) job_.wake();
  });
  for (const Sector total = order->left; order->left && order->outcome;) {
    const Sector left = order->left;
    bool rests = order->ranges.empty();
    {
      const Unlocked unlocked(lock);
      if (progress && !progress(to_bytes(total - left), to_bytes(total)))
        return Error{ECANCELED, "the prefetch was cancelled"};
      rests = rests || step() != kAgain;
    }
    if (rests && order->left == left) progressed_.wait(lock, runtime_.now() + kBudgetRetry);
  }
  return order->outcome;
}

void Prefetcher::cancel(Purpose purpose) {
  const Lock lock(mutex_);
  orders_.remove_if([&](const OrderPointer& order) { return order->purpose == purpose; });
}

ByteCount Prefetcher::left(Purpose purpose) const {
  const Lock lock(mutex_);
  Sector left;
  for (const OrderPointer& order : orders_)
    left += order->purpose == purpose ? order->left : Sector();
  return to_bytes(left);
}

Duration Prefetcher::step() {
  const bool may_fetch = !link_.is_offline() && link_.health().answers() &&
                         session_.mode(store_) != Mode::kNone && !store_.devices.failed();
  const uint32_t parallelism = link_.info().parallelism;
  const Sector unused = to_sectors(store_.allocator.unused_space(Lock(store_.env.metadata)));
  Lock lock(mutex_);
  Duration rest = kUntilWoken;
  for (const OrderPointer& order : orders_) {
    if (order->ranges.empty()) continue;
    // The filling evicts nothing.
    const Sector room = order->purpose == Purpose::kFilling
                            ? unused - std::min(unused, order->in_flight)
                            : order->left;
    if (room && (may_fetch || !is_standing(order->purpose)))
      return fetch_piece(lock, OrderPointer(order), most_at_once(order->purpose, parallelism),
                         room);
    rest = kRestWhileHeldUp;
  }
  return rest;
}

Duration Prefetcher::fetch_piece(Lock& lock, const OrderPointer& order, uint32_t most,
                                 Sector room) {
  Budget& budget = link_.budget();
  const TimePoint began = runtime_.now();
  const bool is_filling = order->purpose == Purpose::kFilling;
  if (is_filling && budget.serves_misses()) filling_yields_until_ = began + kYieldAfterMiss;
  const bool yields = is_filling && began < filling_yields_until_;
  if (is_filling && began < filling_rests_until_) return filling_rests_until_ - began;
  if (running_ >= (yields ? 1 : most)) return kUntilWoken;

  SectorRange piece = order->ranges.front().first(yields ? std::min(room, kYieldingFetch) : room);
  const ByteRange request = budget.first_request(Way::kRead, link_.bytes_of(piece));
  if (!request.empty()) piece = link_.sectors_covering(request);
  {
    const auto grant = budget.take({Way::kRead, to_bytes(piece.length()), false});
    if (!grant) return running_ != 0 ? kUntilWoken : kBudgetRetry;
    const bool has_more = piece.end < order->ranges.front().end || order->ranges.size() > 1 ||
                          order != orders_.back();
    if (++running_ < most && has_more && !yields) job_.wake();
    if (Status fetched = carry_out(lock, *order, piece); order->outcome)
      order->outcome = std::move(fetched);
    --running_;
  }
  if (yields) filling_rests_until_ = runtime_.now() + (runtime_.now() - began) * kYieldingRest;
  if (!order->left) orders_.remove(order);
  if (!order->left && order->listener.woken_at_end != nullptr) order->listener.woken_at_end->wake();
  progressed_.notify_all();
  return kAgain;
}

// `piece` is the front of the order. If it is cached, so may much more be, which is then skipped.
Status Prefetcher::carry_out(Lock& lock, Order& order, SectorRange piece) {
  const Sector end_of_range = order.ranges.front().end;
  const auto take_front = [&](SectorRange done) {
    if (order.ranges.empty() || !done.contains(order.ranges.front().first(Sector(1))))
      return Sector();
    const Sector taken = done.intersect(order.ranges.front()).length();
    if ((order.ranges.front().begin += taken) == order.ranges.front().end) order.ranges.pop_front();
    return taken;
  };
  const Sector taken = take_front(piece);
  order.in_flight += taken;
  lock.unlock();
  store_.reader.trim_memory();
  Status status = or_out_of_memory([&] {
    const Result<Sector> missing = filler_.fetch_missing(piece, order.purpose);
    if (missing && !*missing) piece.end = filler_.end_of_cached({piece.end, end_of_range});
    if (order.listener.piece_done) order.listener.piece_done(piece, missing);
    return missing.status();
  });
  lock.lock();
  order.in_flight -= taken;
  order.left -= taken + take_front(piece);
  return status;
}

}  // namespace bcache
