#include "engine/policy/stream_memory.h"

#include <bit>
#include <utility>

namespace bcache {
namespace {

constexpr ByteCount kFirstGrade = 8_MiB;
constexpr size_t kMostStretches = 256;
// A stream's requests may come out of order, and leave gaps.
constexpr uint64_t kRequestsOfSlack = 16;
// Streams are cached if one byte in this many comes back.
constexpr uint64_t kPassedPerReturn = 4;
constexpr Duration kPause = std::chrono::seconds(10);

}  // namespace

bool StreamMemory::comes_back(ByteRange request, const Run& run, bool is_write) {
  const Lock lock(mutex_);
  for (auto stretch = stretches_.rbegin(); stretch != stretches_.rend(); ++stretch) {
    if (!stretch->range.overlaps(request) || stretch->stream == run.stream) continue;
    // To have cached what was read is no help to a write.
    if (is_write && stretch->grade < kGrades) continue;
    const ByteCount again = stretch->range.intersect(request).length();
    if (again * 2 <= request.length()) continue;
    const ByteCount counted = std::min(again, stretch->range.length() - stretch->came_back);
    stretch->came_back += counted;
    records_[stretch->grade].came_back += counted;
    ByteCount& outstanding = flows_[stretch->grade / kGrades].outstanding;
    outstanding -= std::min(outstanding, counted * kPassedPerReturn);
    return true;
  }
  return false;
}

StreamMemory::Prospect StreamMemory::remember(ByteRange request, const Run& run, bool is_write,
                                              ByteCount cache_capacity, TimePoint now) {
  const size_t doublings = std::bit_width(std::max(run.length, run.average) / kFirstGrade);
  const size_t grade = std::min(doublings, kGrades - 1) + (is_write ? kGrades : 0);
  const Lock lock(mutex_);
  passed_ += request.length();
  const ByteCount slack = request.length() * kRequestsOfSlack;
  const auto open = std::find_if(stretches_.rbegin(), stretches_.rend(), [&](const Stretch& other) {
    return other.stream == run.stream && other.grade == grade &&
           other.range.length() < cache_capacity / 16 && request.begin <= other.range.end + slack &&
           other.range.begin <= request.end + slack;
  });
  if (open == stretches_.rend()) {
    stretches_.push_back({request, run.stream, grade, passed_, {}});
  } else {
    open->range = {std::min(open->range.begin, request.begin),
                   std::max(open->range.end, request.end)};
    open->passed_at = passed_;
  }
  // What comes back later than this would have been evicted.
  while (stretches_.size() > kMostStretches ||
         passed_ - stretches_.front().passed_at > cache_capacity)
    stretches_.pop_front();

  Record& record = records_[grade];
  record.passed += request.length();
  if (record.passed > cache_capacity) record = {record.passed / 2, record.came_back / 2};
  Flow& flow = flows_[grade / kGrades];
  if (now - std::exchange(flow.last_seen, now) > kPause) flow.outstanding = 0_B;
  flow.outstanding = std::min(flow.outstanding + request.length(), cache_capacity);
  return {record.came_back * kPassedPerReturn >= record.passed, flow.outstanding};
}

}  // namespace bcache
