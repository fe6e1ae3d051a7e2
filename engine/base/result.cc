#include "engine/base/result.h"

#include <cstdio>
#include <cstdlib>
#include <system_error>

namespace bcache {

Error Error::from_errno(int code, std::string_view doing) {
  return Error{code, std::generic_category().message(code)}.during(doing);
}

Error Error::during(std::string_view doing) const {
  return {code, std::string(doing) + ": " + message, reason};
}

void invariant_failed(const char* condition, const char* file, int line) {
  (void)std::fprintf(stderr, "bcache: %s:%d: invariant failed: %s\n", file, line, condition);
  std::abort();
}

}  // namespace bcache
