// A fortified longjmp refuses to change stacks.
#ifdef _FEATURES_H
#error "Too late to turn fortification off: list this file first in Makefile.am."
#endif
#undef _FORTIFY_SOURCE

#include "tests/support/fiber.h"

#include <sys/mman.h>
#include <ucontext.h>

#include <memory>
#include <utility>
#include <vector>

#include "engine/base/result.h"

#ifdef __has_feature
#define HAS_FEATURE(name) __has_feature(name)
#else
#define HAS_FEATURE(name) 0
#endif

#if defined(__SANITIZE_ADDRESS__) || HAS_FEATURE(address_sanitizer)
#define WITH_ASAN
#include <sanitizer/asan_interface.h>
#endif
#if defined(__SANITIZE_THREAD__) || HAS_FEATURE(thread_sanitizer)
#define WITH_TSAN
#include <sanitizer/tsan_interface.h>
#endif

namespace bcache::sim {
namespace {

constexpr size_t kStackSize = size_t{1} << 20;
constexpr size_t kGuardSize = size_t{64} << 10;

Fiber* running = nullptr;
Fiber* previous = nullptr;

// Fibers whose body has ended. They wait in `enter` for another.
std::vector<std::unique_ptr<Fiber>>& idle_fibers() {
  static std::vector<std::unique_ptr<Fiber>> fibers;
  return fibers;
}

}  // namespace

Fiber& Fiber::current() {
  if (running == nullptr) {
    static Fiber thread;
#ifdef WITH_TSAN
    thread.sanitizer_state_ = __tsan_get_current_fiber();
#endif
    running = &thread;
  }
  return *running;
}

Fiber& Fiber::create(std::function<void()> body) {
  Fiber* fiber = nullptr;
  if (idle_fibers().empty()) {
    fiber = new Fiber;
    fiber->allocate_stack();
  } else {
    fiber = idle_fibers().back().release();
    idle_fibers().pop_back();
  }
  fiber->body_ = std::move(body);
  return *fiber;
}

void Fiber::allocate_stack() {
  void* memory = mmap(nullptr, kGuardSize + kStackSize, PROT_READ | PROT_WRITE,
                      MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK, -1, 0);
  INVARIANT(memory != MAP_FAILED && mprotect(memory, kGuardSize, PROT_NONE) == 0);
  stack_ = static_cast<char*>(memory) + kGuardSize;
  stack_size_ = kStackSize;
  started_ = false;
#ifdef WITH_TSAN
  sanitizer_state_ = __tsan_create_fiber(0);
#endif
}

void Fiber::exit_to(Fiber& next) { current().successor_ = &next; }

void Fiber::enter() {
  Fiber& self = *running;
  self.arrive();
  for (;;) {
    self.body_();
    self.body_ = nullptr;
    idle_fibers().emplace_back(&self);
    self.successor_->resume();
  }
}

// swapcontext would do, but it saves the signal mask with a system call every time.
void Fiber::resume() {
  Fiber& self = current();
  if (&self == this) return;
  // NOLINTNEXTLINE(cert-err52-cpp): no frame is unwound; each is resumed where it stopped.
  if (_setjmp(self.registers_) == 0) self.leave_for(*this);
  running->arrive();
}

void Fiber::leave_for(Fiber& next) {
  static ucontext_t start;
  const bool first_run = !std::exchange(next.started_, true);
  if (first_run) {
    getcontext(&start);
    start.uc_stack = {
        .ss_sp = const_cast<void*>(next.stack_), .ss_flags = 0, .ss_size = next.stack_size_};
    makecontext(&start, enter, 0);
  }
  previous = this;
  running = &next;
#ifdef WITH_ASAN
  if (first_run) __asan_handle_no_return();  // It does not know that setcontext drops this frame.
  __sanitizer_start_switch_fiber(&sanitizer_state_, next.stack_, next.stack_size_);
#endif
#ifdef WITH_TSAN
  __tsan_switch_to_fiber(next.sanitizer_state_, 0);
#endif
  if (first_run) setcontext(&start);
  // ThreadSanitizer does not see _longjmp, and its copy of the stack would grow with each switch.
  longjmp(next.registers_, 1);  // NOLINT(cert-err52-cpp)
}

// NOLINTNEXTLINE(readability-convert-member-functions-to-static)
void Fiber::arrive() {
#ifdef WITH_ASAN
  __sanitizer_finish_switch_fiber(sanitizer_state_, &previous->stack_, &previous->stack_size_);
#endif
}

}  // namespace bcache::sim
