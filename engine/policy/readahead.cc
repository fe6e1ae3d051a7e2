#include "engine/policy/readahead.h"

#include <bit>

namespace bcache {
namespace {

constexpr size_t kStreamsFollowed = 16;
constexpr ByteCount kSmallestFetch = 128_KiB;
constexpr ByteCount kLargestFetch = 4_MiB;

}  // namespace

ByteCount choose_fetch_size(ByteCount balanced_request, ByteCount preferred_block) {
  const ByteCount wanted = std::max(balanced_request, preferred_block);
  return ByteCount(std::bit_ceil(std::clamp(wanted, kSmallestFetch, kLargestFetch).value));
}

std::vector<ByteRange> Readahead::plan(ByteRange request, const Run& run, bool missed,
                                       const ReadaheadLimits& limits) {
  const bool is_a_run = run.length >= request.length() * 3 ||
                        (run.length > request.length() && run.length >= kSmallestFetch);
  if (!is_a_run) return {};
  const Lock lock(mutex_);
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

}  // namespace bcache
