#include "engine/io/aio_batch.h"

#include <libaio.h>
#include <pthread.h>

#include <array>
#include <atomic>

#include "engine/base/result.h"

namespace bcache {
namespace {

// Their product is our share of the host's fs.aio-max-nr, which is 65,536 by default.
constexpr size_t kMaxContexts = 64;
constexpr size_t kDepth = 32;

// Lock-free, so that a fork can come at any moment.
class ContextPool {
 public:
  // Null if there is none to be had.
  io_context_t borrow() {
    for (auto& slot : idle_) {
      if (slot.load(std::memory_order_relaxed) == nullptr) continue;
      if (io_context_t context = slot.exchange(nullptr)) return context;
    }
    // A refusal counts too, so that a kernel which always refuses is soon left alone.
    if (setups_.fetch_add(1) >= kMaxContexts) return nullptr;
    io_context_t context = nullptr;
    return io_setup(kDepth, &context) == 0 ? context : nullptr;
  }

  void give_back(io_context_t context) {
    for (size_t i = 0;; i = (i + 1) % kMaxContexts) {
      io_context_t empty = nullptr;
      if (idle_[i].compare_exchange_strong(empty, context)) return;
    }
  }

  void forget_all() {
    for (auto& slot : idle_) slot = nullptr;
    setups_ = 0;
  }

 private:
  std::array<std::atomic<io_context_t>, kMaxContexts> idle_{};
  std::atomic<uint64_t> setups_ = 0;
};

ContextPool& context_pool() {
  static ContextPool pool;
  static const int kRegistered = pthread_atfork(nullptr, nullptr, [] { pool.forget_all(); });
  INVARIANT(kRegistered == 0);
  return pool;
}

// Returns how many the kernel took, from the front.
size_t submit(io_context_t context, int fd, Direction direction, std::span<Transfer> transfers) {
  std::array<iocb, kDepth> blocks;
  std::array<iocb*, kDepth> addresses;
  const auto prepare = direction == Direction::kRead ? io_prep_pread : io_prep_pwrite;
  for (size_t i = 0; i < transfers.size(); ++i) {
    Transfer& transfer = transfers[i];
    prepare(&blocks[i], fd, transfer.resume_address(), transfer.data.size(),
            static_cast<off_t>(transfer.offset.value));
    blocks[i].data = &transfer;
    addresses[i] = &blocks[i];
  }
  return std::max(0, io_submit(context, static_cast<long>(transfers.size()), addresses.data()));
}

// Waits for at least `wanted` completions, unless interrupted, and returns how many came.
size_t reap(io_context_t context, size_t wanted) {
  std::array<io_event, kDepth> events;
  const int count =
      io_getevents(context, static_cast<long>(wanted), kDepth, events.data(), nullptr);
  if (count == -EINTR) return 0;
  // The kernel still owns the buffers, so there is no way to return.
  INVARIANT(count >= 0);
  for (const io_event& event : std::span(events).first(count)) {
    auto& transfer = *static_cast<Transfer*>(event.data);
    const auto result = static_cast<int64_t>(event.res);
    if (result >= 0) {
      transfer.done = ByteCount(result);
    } else if (result != -EAGAIN && result != -EINTR) {
      transfer.error = static_cast<int>(-result);
    }
  }
  return count;
}

}  // namespace

void run_aio_batch(int fd, Direction direction, std::span<Transfer> transfers) {
  io_context_t context = context_pool().borrow();
  if (context == nullptr) return;
  size_t in_flight = 0;
  while (!transfers.empty() || in_flight != 0) {
    const size_t offered = std::min(transfers.size(), kDepth - in_flight);
    if (offered != 0) {
      const size_t taken = submit(context, fd, direction, transfers.first(offered));
      in_flight += taken;
      transfers = transfers.subspan(taken != 0 ? taken : transfers.size());
    }
    if (in_flight != 0) in_flight -= reap(context, transfers.empty() ? in_flight : 1);
  }
  context_pool().give_back(context);
}

}  // namespace bcache
