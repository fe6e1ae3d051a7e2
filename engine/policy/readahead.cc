#include "engine/policy/readahead.h"

#include <bit>

namespace bcache {
namespace {

constexpr size_t kStreamsFollowed = 16;
constexpr size_t kGuessesRemembered = 32;
constexpr int kReward = 3;
// Without credits, a guess now and then notices when the workload has changed.
constexpr uint64_t kMissesPerFreeGuess = 512;
constexpr ByteCount kSmallestFetch = 128_KiB;
constexpr ByteCount kLargestFetch = 4_MiB;
constexpr ByteCount kLargestGuess = 256_KiB;

}  // namespace

ByteCount choose_fetch_size(ByteCount balanced_request, ByteCount preferred_block) {
  const ByteCount wanted = std::max(balanced_request, preferred_block);
  return ByteCount(std::bit_ceil(std::clamp(wanted, kSmallestFetch, kLargestFetch).value));
}

std::vector<ByteRange> Readahead::plan(ByteRange request, const Run& run, bool missed,
                                       const ReadaheadLimits& limits) {
  const Lock lock(mutex_);
  credit_use(lock, request);
  if (run.length >= request.length() * 3 ||
      (run.length > request.length() && run.length >= kSmallestFetch)) {
    return follow(lock, request, run, missed, limits);
  }
  return missed ? guess(lock, request, limits) : std::vector<ByteRange>();
}

std::vector<ByteRange> Readahead::follow(const Lock& /*lock*/, ByteRange request, const Run& run,
                                         bool missed, const ReadaheadLimits& limits) {
  auto stream = std::find_if(streams_.begin(), streams_.end(),
                             [&](const Stream& other) { return other.id == run.stream; });
  if (stream == streams_.end()) {
    if (!missed) return {};
    if (streams_.size() == kStreamsFollowed) streams_.pop_front();
    stream = streams_.insert(streams_.end(), {run.stream, request.end});
  }
  const ByteCount ahead = std::min(std::max(run.length * 2, kSmallestFetch), limits.window);
  const ByteCount unit = std::min(limits.fetch, ByteCount(std::bit_floor(ahead.value)));
  const ByteCount target = std::min((request.end + ahead).round_down(unit), limits.end);

  std::vector<ByteRange> fetches;
  for (ByteCount from = std::max(stream->planned_until, request.end); from < target;) {
    fetches.push_back({from, std::min(from.round_down(limits.fetch) + limits.fetch, target)});
    stream->planned_until = from = fetches.back().end;
  }
  return fetches;
}

std::vector<ByteRange> Readahead::guess(const Lock& /*lock*/, ByteRange request,
                                        const ReadaheadLimits& limits) {
  const ByteRange block =
      request.widen_to(std::min(limits.fetch, kLargestGuess)).intersect({0_B, limits.end});
  const ByteRange rest{request.end, block.end};
  if (++misses_ % kMissesPerFreeGuess == 0) credits_ = std::max(credits_, 1);
  if (credits_ == 0 || rest.length() < request.length() * 2) return {};
  --credits_;
  if (guesses_.size() == kGuessesRemembered) guesses_.pop_front();
  guesses_.push_back({rest});
  return {rest};
}

void Readahead::credit_use(const Lock& /*lock*/, ByteRange request) {
  std::erase_if(guesses_, [&](Guess& guess) {
    guess.used += guess.range.intersect(request).length();
    if (guess.used * 4 < guess.range.length()) return false;
    credits_ = std::min(credits_ + kReward, kMostCredits);
    return true;
  });
}

}  // namespace bcache
