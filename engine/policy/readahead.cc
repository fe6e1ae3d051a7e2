#include "engine/policy/readahead.h"

#include <bit>

namespace bcache {
namespace {

constexpr size_t kStreamsFollowed = 32;
// For so many bytes that streams read, one may be fetched in vain.
constexpr uint64_t kReadPerWaste = 4;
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
    if (streams_.size() == kStreamsFollowed)
      streams_.erase(std::ranges::min_element(streams_, {}, &Stream::last_read));
    stream =
        streams_.insert(streams_.end(), {run.stream, request.end, request.end, {}, reads_ + 1});
  }
  const ByteRange used =
      ByteRange{stream->read_until, stream->planned_until}.intersect({0_B, request.end});
  credit_ = std::min(credit_ + used.length() + request.length() / kReadPerWaste, kMostCredit);
  stream->read_until = std::max(stream->read_until, request.end);
  stream->planned_until = std::max(stream->planned_until, request.end);
  stream->length = run.length;
  stream->last_read = ++reads_;

  const ByteCount ahead = std::min(
      {std::max(run.length * 2, kSmallestFetch), limits.window, learnt_window(lock, *stream)});
  if (!ahead) return {};
  const ByteCount unit = std::min(limits.fetch, ByteCount(std::bit_floor(ahead.value)));
  const ByteCount target = std::min((request.end + ahead).round_down(unit), limits.end);

  std::vector<ByteRange> fetches;
  for (ByteCount from = stream->planned_until; from < target;) {
    fetches.push_back({from, std::min(from.round_down(limits.fetch) + limits.fetch, target)});
    stream->planned_until = from = fetches.back().end;
    credit_ -= std::min(credit_, fetches.back().length());
  }
  return fetches;
}

ByteCount Readahead::learnt_window(const Lock& /*lock*/, const Stream& stream) const {
  // Half of the credit is kept for what earlier runs speak for.
  const ByteCount utmost = stream.planned_until - stream.read_until + credit_;
  const ByteCount affordable = utmost - std::min(credit_, kMostCredit / 2);
  std::vector<ByteCount> went_on;
  for (const Stream& other : streams_) {
    // One that has been read since this one began may not have ended.
    if (other.last_read < stream.first_read && other.length >= stream.length)
      went_on.push_back(other.length - stream.length);
  }
  if (went_on.empty()) return affordable;
  std::ranges::sort(went_on);
  return std::clamp(affordable, std::min(went_on[(went_on.size() - 1) / 4], utmost),
                    went_on[went_on.size() * 3 / 4]);
}

}  // namespace bcache
