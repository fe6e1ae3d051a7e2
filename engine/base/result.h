// Errors as values. Each carries an errno, for the client, and what was being done, for people.
#pragma once

#include <cerrno>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <variant>

namespace bcache {

// What went wrong, where an errno does not tell. Code goes by these, and never by a message.
enum class Reason {
  kOther,
  kWritesLost,       // A failed flush of the backing may have dropped answered writes.
  kUnreadableIndex,  // No copy of an index node can be read.
  kNotAMirror,       // Two devices were given for a cache that has one.
  kBackingChanged,   // An HTTP image has been published anew.
  kBackingBusy,      // It asks for fewer requests.
  kBackingRefuses,   // It does not take the credentials, or has no such disk.
  kBackingBehind,    // Its owner may have writes that this cache does not have.
};

struct Error {
  int code = EIO;
  std::string message;
  Reason reason = Reason::kOther;

  // "<doing>: <the errno's text>".
  static Error from_errno(int code, std::string_view doing);
  // The same error with "<doing>: " in front.
  Error during(std::string_view doing) const;
  // The same error with another reason.
  Error because(Reason why) const { return {code, message, why}; }
};

// The errno of every failed checksum or validation of stored bytes.
inline constexpr int kDamaged = EBADMSG;

// Success or an Error. `return {};` is success.
class [[nodiscard]] Status {
 public:
  Status() = default;
  Status(Error error) : error_(std::move(error)) {}

  explicit operator bool() const { return !error_; }
  const Error& error() const { return *error_; }
  bool failed_with(Reason reason) const { return error_ && error_->reason == reason; }
  // For the few callers with nothing left to do about a failure; they say why.
  void ignore() const {}

 private:
  std::optional<Error> error_;
};

template <typename T>
class [[nodiscard]] Result {
 public:
  Result(T value) : state_(std::move(value)) {}
  Result(Error error) : state_(std::move(error)) {}

  explicit operator bool() const { return state_.index() == 0; }
  T& operator*() { return std::get<0>(state_); }
  const T& operator*() const { return std::get<0>(state_); }
  T* operator->() { return &**this; }
  const T* operator->() const { return &**this; }
  const Error& error() const { return std::get<1>(state_); }
  Status status() const { return *this ? Status() : Status(error()); }

 private:
  std::variant<T, Error> state_;
};

// Calls `work`, which gives a Status or a Result, where running out of memory must not unwind.
template <typename Work>
auto or_out_of_memory(const Work& work) -> decltype(work()) {
  try {
    return work();
  } catch (const std::bad_alloc&) {
    return Error{ENOMEM, "out of memory"};
  }
}

[[noreturn]] void invariant_failed(const char* condition, const char* file, int line);

}  // namespace bcache

// Returns the error of a Status or Result from the enclosing function.
#define TRY(...)                                                            \
  do {                                                                      \
    if (const auto& tried_ = (__VA_ARGS__); !tried_) return tried_.error(); \
  } while (false)

// Stops the process on a bug of ours, before it can reach the disk. Never for outside input.
#define INVARIANT(condition) \
  ((condition) ? void(0) : ::bcache::invariant_failed(#condition, __FILE__, __LINE__))
