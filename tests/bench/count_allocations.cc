// Preloaded into a server, this counts its calls for memory: malloc and its kin, and mmap.
//
// The count is the 64-bit word in the file that $BENCH_ALLOCATIONS names. It stands still at zero
// until the benchmark sets it to one, so a timed turn pays only for reading it.

#include <dlfcn.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <atomic>
#include <cerrno>
#include <cstdint>
#include <cstdlib>

// glibc's own names for its allocator. dlsym cannot find them for us, since it may allocate.
extern "C" {
void* __libc_malloc(size_t size);
void* __libc_calloc(size_t nmemb, size_t size);
void* __libc_realloc(void* ptr, size_t size);
void* __libc_memalign(size_t alignment, size_t size);
}

namespace {

std::atomic<uint64_t>* allocations = nullptr;

[[gnu::constructor]] void map_count() {
  const char* path = std::getenv("BENCH_ALLOCATIONS");
  const int file = path != nullptr ? open(path, O_RDWR | O_CLOEXEC) : -1;
  void* word = mmap(nullptr, sizeof *allocations, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
  if (word == MAP_FAILED) std::abort();
  close(file);
  allocations = static_cast<std::atomic<uint64_t>*>(word);
}

void* counted(void* memory) {
  if (allocations != nullptr && allocations->load(std::memory_order_relaxed) != 0) ++*allocations;
  return memory;
}

}  // namespace

extern "C" {

void* malloc(size_t size) noexcept { return counted(__libc_malloc(size)); }
void* calloc(size_t nmemb, size_t size) noexcept { return counted(__libc_calloc(nmemb, size)); }
void* realloc(void* ptr, size_t size) noexcept { return counted(__libc_realloc(ptr, size)); }

void* aligned_alloc(size_t alignment, size_t size) noexcept {
  return counted(__libc_memalign(alignment, size));
}

int posix_memalign(void** memptr, size_t alignment, size_t size) noexcept {
  *memptr = aligned_alloc(alignment, size);
  return *memptr != nullptr ? 0 : ENOMEM;
}

// malloc's own mappings do not come this way, so nothing is counted twice.
void* mmap(void* addr, size_t len, int prot, int flags, int fd, off_t offset) noexcept {
  static const auto next = reinterpret_cast<decltype(&mmap64)>(dlsym(RTLD_NEXT, "mmap64"));
  return counted(next(addr, len, prot, flags, fd, offset));
}

}  // extern "C"
