#include "engine/base/bytes.h"

#include <sys/mman.h>

#include <algorithm>
#include <mutex>

namespace bcache {
namespace {

constexpr ByteCount kSmallestMapping = 128_KiB;

// malloc would map a large buffer anew each time, and faulting its pages in costs several times
// more than filling them from an SSD. So the last few that were freed are kept.
class IdleMappings {
 public:
  // So that `keep` cannot throw.
  IdleMappings() { mappings_.reserve(kIdleBufferMemory / kSmallestMapping + 1); }

  Bytes take(ByteCount size) {
    const std::lock_guard lock(mutex_);
    const auto fits = [&](Bytes each) { return size_of(each) >= size && size_of(each) < size * 2; };
    const auto found = std::find_if(mappings_.rbegin(), mappings_.rend(), fits);
    return found == mappings_.rend() ? Bytes() : remove(std::prev(found.base()));
  }

  void keep(Bytes mapping) {
    const std::lock_guard lock(mutex_);
    mappings_.push_back(mapping);
    total_ += size_of(mapping);
    while (total_ > kIdleBufferMemory) unmap_oldest();
  }

 private:
  Bytes remove(std::vector<Bytes>::iterator place) {
    const Bytes mapping = *place;
    mappings_.erase(place);
    total_ -= size_of(mapping);
    return mapping;
  }

  void unmap_oldest() {
    const Bytes oldest = remove(mappings_.begin());
    munmap(oldest.data(), oldest.size());
  }

  std::mutex mutex_;  // Not a Mutex: buffers outlive any one simulation.
  std::vector<Bytes> mappings_;
  ByteCount total_;
};

IdleMappings& idle_mappings() {
  static auto* const idle = new IdleMappings;  // Never destroyed: threads may outlast exit().
  return *idle;
}

}  // namespace

AlignedBuffer::AlignedBuffer(ByteCount size) : size_(size) {
  void* memory = nullptr;
  if (size < kSmallestMapping) {
    if (posix_memalign(&memory, kBufferAlignment.value, size.value) != 0) throw std::bad_alloc();
    data_ = {static_cast<uint8_t*>(memory), Free{}};
    return;
  }
  size = size.round_up(kSmallestMapping);
  if (const Bytes idle = idle_mappings().take(size); !idle.empty()) {
    data_ = {idle.data(), Free{idle.size()}};
    return;
  }
  memory = mmap(nullptr, size.value, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (memory == MAP_FAILED) throw std::bad_alloc();
  data_ = {static_cast<uint8_t*>(memory), Free{size.value}};
}

void AlignedBuffer::Free::operator()(uint8_t* memory) const {
  mapped != 0 ? idle_mappings().keep({memory, mapped}) : std::free(memory);
}

}  // namespace bcache
