// Stacks that take turns on one thread. Switching makes no system call, and the sanitizers are
// told of it.
#pragma once

#include <csetjmp>
#include <cstddef>
#include <functional>

namespace bcache::sim {

class Fiber {
 public:
  // The fiber that is running; at first, the thread's own stack.
  static Fiber& current();
  // A fiber that runs `body` when first resumed. The body ends by calling `exit_to`.
  static Fiber& create(std::function<void()> body);

  // Suspends the current fiber and runs this one.
  void resume();
  // Ends the current fiber, whose stack is then reused, and runs `next` once its body returns.
  static void exit_to(Fiber& next);

 private:
  Fiber() = default;
  void allocate_stack();
  static void enter();
  void leave_for(Fiber& next);
  void arrive();

  std::function<void()> body_;
  Fiber* successor_ = nullptr;
  bool started_ = true;
  jmp_buf registers_{};
  const void* stack_ = nullptr;
  size_t stack_size_ = 0;
  [[maybe_unused]] void* sanitizer_state_ = nullptr;
};

}  // namespace bcache::sim
