#include "engine/policy/sequential.h"

#include <utility>

namespace bcache {
namespace {

// A client's threads pick up its requests in order, but reach us in any.
constexpr uint64_t kRequestsOutOfOrder = 16;
constexpr ByteCount kFarthestOutOfOrder = 16_MiB;
constexpr uint64_t kRequestsToProveRun = 3;
// One enormous run must not outweigh the short ones after it for long.
constexpr ByteCount kLongestRunCounted = 256_MiB;

// qemu rounds the end of a compressed cluster up to a sector, so the next read overlaps it.
bool continues(ByteRange request, ByteCount end) {
  return request.begin <= end && end < std::min(request.begin + kSectorSize, request.end);
}

}  // namespace

size_t SequentialDetector::find(ByteRange request) const {
  const ByteCount slack = std::min(request.length() * kRequestsOutOfOrder, kFarthestOutOfOrder);
  size_t near = kStreams;
  for (size_t i = 0; i < kStreams; ++i) {
    // Wraps around for an end far beyond the request.
    if (request.begin + slack - ends_[i] > slack * 2 || streams_[i].id == 0) continue;
    if (continues(request, ends_[i])) return i;
    // Only a run that has proved itself is allowed a skip, or a request that comes late.
    if (streams_[i].in_order >= kRequestsToProveRun && request.end != ends_[i]) near = i;
  }
  return near;
}

// A second chance for runs that were continued, so that random I/O does not push them out.
size_t SequentialDetector::choose_victim() {
  for (;;) {
    hand_ = (hand_ + 1) % kStreams;
    if (!std::exchange(streams_[hand_].continued, false)) return hand_;
  }
}

Run SequentialDetector::observe(Client& client, ByteRange request, bool merge) {
  const Lock lock(mutex_);
  size_t index = merge ? find(request) : kStreams;
  if (index == kStreams) {
    index = choose_victim();
    streams_[index] = {.id = ++runs_, .begin = request.begin};
    ends_[index] = request.begin;
    if (client.current_stream != 0) {
      const ByteCount finished = std::min(client.current_run, kLongestRunCounted);
      client.average_run = (client.average_run * 7 + finished) / 8;
    }
    client.current_stream = runs_;
  } else {
    streams_[index].continued = true;
  }

  Stream& stream = streams_[index];
  if (continues(request, ends_[index])) ++stream.in_order;
  ends_[index] = std::max(ends_[index], request.end);
  // A run is no longer than the ground it has covered, however often it goes over it.
  stream.length = std::min(stream.length + request.length(), ends_[index] - stream.begin);
  if (client.current_stream == stream.id) client.current_run = stream.length;
  return {stream.length, client.average_run, stream.id};
}

}  // namespace bcache
