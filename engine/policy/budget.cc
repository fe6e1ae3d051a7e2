#include "engine/policy/budget.h"

#include <bit>

namespace bcache {
namespace {

using namespace std::chrono_literals;

constexpr Duration kLongestQueue = 500ms;
constexpr Duration kMissLinger = 200ms;
constexpr Duration kLongestWaitForMemory = 2s;
constexpr Duration kWaitWhileBusy = 2s;  // The channel's pause, and its longest gap.
constexpr ByteCount kShortestPiece = 16_KiB;
constexpr ByteCount kLongestPiece = 16_MiB;
// A quarter of a second of the slowest link that is provided for.
constexpr ByteCount kFirstWindow = 32_KiB;
constexpr uint32_t kRequestsOnAWideLink = 8;
// A request says nothing of a window that is so many times what was in flight.
constexpr double kFarthestGuess = 8;

// A window grows by a multiple of what has been delivered. A link with a rate limit looks fast
// until its allowance is spent, so the multiple is large only where round trips are dear, and only
// until a limit has shown itself.
constexpr double kCautiousGain = 0.125;
constexpr Duration kRoundTripPerGain = 20ms;
// One more request than fits is tried for a small part of the time.
constexpr int kTimePerProbe = 30;

double in_bytes(ByteCount bytes) { return static_cast<double>(bytes.value); }

}  // namespace

void Budget::start_anew(const BackingInfo& info) {
  const Lock lock(mutex_);
  info_ = info;
  for (Lane& lane : lanes_.items) lane.window = {in_bytes(kFirstWindow), 1};
}

ByteCount Budget::unit(Way way) const {
  const ByteCount chosen = way == Way::kWrite ? settings_.backing_block.get() : 0_B;
  return chosen ? chosen : info_.preferred_block;
}

ByteCount Budget::smallest(Way way) const {
  return std::max({kShortestPiece, info_.minimum_block, way == Way::kWrite ? unit(way) : 0_B});
}

ByteCount Budget::request(const Lock& /*lock*/, Way way) const {
  const Lane& lane = lanes_[way];
  ByteCount length(static_cast<uint64_t>(lane.window.bytes));
  if (info_.parallelism > 2) {
    // Two requests keep a near and narrow link busy. Any other needs more, if it takes them.
    const Duration latency = lane.latency == Duration::max() ? Duration() : lane.latency;
    const uint64_t most = lane.is_busy ? 2 : std::min(info_.parallelism - 1, kRequestsOnAWideLink);
    const uint64_t least = std::min(2 + static_cast<uint64_t>(latency * 2 / kLongestQueue), most);
    length = std::min(length / least, std::max(std::min(length, all_memory() / 2) / most, 1_MiB));
  }
  return std::max(std::min({length, all_memory() / 2, kLongestPiece}), smallest(way));
}

ByteRange Budget::first_request(Way way, ByteRange bytes) const {
  const Lock lock(mutex_);
  const ByteCount length = request(lock, way);
  if (bytes.length() <= length) return bytes;
  const ByteCount grain = std::max({ByteCount(std::bit_floor(length.value)) / 8, 4_KiB,
                                    info_.minimum_block, unit(way) <= length ? unit(way) : 0_B});
  const ByteCount phase = info_.block_phase.round_down(info_.minimum_block);
  return bytes.first((bytes.begin + phase + length).round_down(grain) - phase - bytes.begin);
}

// The channel keeps a copy of each request that it may have to give up on.
Budget::Charge Budget::charge_for(const Lock& lock, const Need& need) const {
  const ByteCount sent = need.insists ? need.bytes : std::min(need.bytes, request(lock, need.way));
  return {need.way, need.insists ? Load() : Load{in_bytes(sent), 1},
          need.bytes + (info_.is_local ? 0_B : sent)};
}

bool Budget::has_room(const Lock& lock, const Need& need) const {
  if (need.insists) return true;
  const Lane& lane = lanes_[need.way];
  const Charge charge = charge_for(lock, need);
  const TimePoint now = runtime_.now();
  if (lane.granted.requests == 0) {
    if (need.bytes <= kShortestPiece) return true;
    if (now < others_turn_until_) return false;
    if (now - pool_->last_change.load() > kLongestWaitForMemory)
      pool_->overdraft = pool_->in_use.load();
    if (free_memory() || pool_->in_use <= pool_->overdraft) return true;
    pool_->last_refusal = now;
    return false;
  }
  if (charge.memory >= free_memory() || (need.yields && serves_misses(lock))) return false;
  // Only trying shows whether a request that takes long alone is waiting or being transferred.
  const bool probes = request(lock, need.way) == smallest(need.way) && now >= lane.next_probe &&
                      !serves_misses(lock);
  return lane.granted.requests < lane.window.requests &&
         lane.granted.bytes + (probes ? 0 : charge.load.bytes) <= lane.window.bytes;
}

std::optional<Budget::Grant> Budget::take(const Need& need) {
  const Lock lock(mutex_);
  if (!has_room(lock, need)) return std::nullopt;
  const Charge charge = charge_for(lock, need);
  lanes_[need.way].granted.add(charge.load);
  pool_->in_use += charge.memory.value;
  note_change(lock, charge);
  return Grant(this, charge);
}

void Budget::give_back(const Charge& charge) {
  const Lock lock(mutex_);
  lanes_[charge.way].granted.add(charge.load, -1);
  const TimePoint now = runtime_.now();
  // Else it would take the memory again before any volume that waits for some has looked.
  if (now - pool_->last_refusal.load() < kBudgetRetry * 2) others_turn_until_ = now + kBudgetRetry;
  pool_->overdraft = std::min(pool_->overdraft.load(), pool_->in_use -= charge.memory.value);
  note_change(lock, charge);
}

// What goes in any case would hide that the rest is stuck.
void Budget::note_change(const Lock& /*lock*/, const Charge& charge) {
  if (charge.load.requests != 0 && charge.memory > kShortestPiece * 2)
    pool_->last_change = runtime_.now();
}

bool Budget::serves_misses(const Lock& /*lock*/) const {
  return misses_waiting_ != 0 || runtime_.now() - last_miss_ < kMissLinger;
}

Budget::Sent Budget::begin(Way way, ByteCount bytes, bool is_miss) {
  const Lock lock(mutex_);
  lanes_[way].in_flight.add({in_bytes(bytes), 1});
  misses_waiting_ += is_miss ? 1 : 0;
  return {way, bytes, is_miss, runtime_.now(), lanes_[way].in_flight};
}

Duration Budget::end(const Sent& sent, bool succeeded, bool is_busy) {
  const Lock lock(mutex_);
  Lane& lane = lanes_[sent.way];
  const Duration took = std::max(runtime_.now() - sent.began, Duration(1));
  lane.is_busy = is_busy;
  if (succeeded) {
    // Only the smallest request, alone, can show that the backing has become more distant.
    const bool shows_latency = !is_busy && sent.load.requests == 1 &&
                               lane.in_flight.requests == 1 && sent.bytes <= smallest(sent.way);
    lane.latency = shows_latency ? took : std::min(lane.latency, took);
  }
  if (lane.latency != Duration::max() && (succeeded || took - lane.latency > kLongestQueue))
    adapt(lock, sent, took);
  lane.in_flight.add({in_bytes(sent.bytes), 1}, -1);
  if (sent.is_miss) {
    --misses_waiting_;
    last_miss_ = sent.began + took;
  }
  return took;
}

void Budget::adapt(const Lock& /*lock*/, const Sent& sent, Duration took) {
  Lane& lane = lanes_[sent.way];
  const double bold = std::max(to_seconds(took) / to_seconds(kRoundTripPerGain), 0.5);
  const auto adapt_window = [&](double Load::*unit, double own, double excused) {
    double& window = lane.window.*unit;
    const double speed = (excused + to_seconds(kLongestQueue)) / to_seconds(took);
    if (speed >= 1) {
      const double fits = sent.load.*unit * std::min(speed, kFarthestGuess);
      window =
          std::max(window, std::min(window + own * std::min(bold, lane.most_gain.*unit), fits));
      return;
    }
    // Requests that were sent after it have had their share of the link too.
    const double load = std::max(sent.load.*unit, lane.in_flight.*unit);
    window = load * kFarthestGuess < window ? window / 2 : std::min(window, load * speed);
    window = std::max(window, 1.0);
    lane.most_gain.*unit = kCautiousGain;
    lane.next_probe = sent.began + took * kTimePerProbe;
  };
  // Where requests are limited and not bytes, shorter ones would only make things worse.
  if (sent.load.requests > 1 && sent.load.bytes <= sent.load.requests * in_bytes(kShortestPiece)) {
    const double each = std::min(to_seconds(took) / sent.load.requests, to_seconds(kLongestQueue));
    lane.request_cost += (each - lane.request_cost) / 4;
  }
  const double queued =
      lane.is_busy ? to_seconds(kWaitWhileBusy) : lane.request_cost * (sent.load.requests - 1);
  adapt_window(&Load::requests, 1, to_seconds(lane.latency));
  adapt_window(&Load::bytes, in_bytes(sent.bytes), to_seconds(lane.latency) + queued);
}

}  // namespace bcache
