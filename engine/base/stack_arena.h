#pragma once

#include <array>
#include <memory_resource>

namespace bcache {

// Memory for a request's std::pmr::vectors. Only what outgrows it comes from the heap.
class StackArena : public std::pmr::monotonic_buffer_resource {
 public:
  StackArena() : monotonic_buffer_resource(&room_, sizeof room_) {}  // NOLINT(*-member-init)

 private:
  std::array<std::byte, 1024> room_;
};

}  // namespace bcache
