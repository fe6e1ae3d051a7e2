// Putting things right on the way out of a scope, above all when memory has run out within it.
#pragma once

#include <exception>
#include <utility>

namespace bcache {

// Calls `action` however the scope is left.
template <typename Action>
class OnLeaving {
 public:
  explicit OnLeaving(Action action) : action_(std::move(action)) {}
  OnLeaving(const OnLeaving&) = delete;
  OnLeaving& operator=(const OnLeaving&) = delete;
  ~OnLeaving() { action_(); }

 private:
  Action action_;
};

// Calls `action` only if the scope is left by an exception.
template <typename Action>
class OnException {
 public:
  explicit OnException(Action action) : action_(std::move(action)) {}
  OnException(const OnException&) = delete;
  OnException& operator=(const OnException&) = delete;
  ~OnException() {
    if (std::uncaught_exceptions() > exceptions_before_) action_();
  }

 private:
  Action action_;
  const int exceptions_before_ = std::uncaught_exceptions();
};

}  // namespace bcache
