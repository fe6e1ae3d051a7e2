#include "engine/io/backing.h"

#include <fmt/core.h>

#include "engine/base/text.h"

namespace bcache {

bool is_an_answer(const Error& error) {
  return error.code == ENOSPC || error.code == EDQUOT || error.code == EFBIG ||
         error.code == EROFS || error.code == EPERM || error.code == ENOTSUP ||
         error.code == EOVERFLOW || error.code == ENOMEM || error.code == ESTALE;
}

std::string backing_title(const std::string& name) {
  return name.empty() ? "the backing" : fmt::format("export \"{}\"", printable_name(name));
}

Error no_answer(std::string_view title, Duration outage) {
  return {kNoAnswer, fmt::format("{} does not answer, since {}", title, moment_ago(outage))};
}

bool looks_like_error_page(ByteCount size, ByteCount known) {
  return size < std::min(1_MiB, known / 2) && (size <= 32_KiB || size % kSectorSize);
}

std::string describe(std::string_view title, const BackingHealth& health) {
  using enum BackingState;
  if (health.state == kSlow)
    return fmt::format("{} is slow, and its requests are given the time that they need", title);
  if (!health.outage) return fmt::format("{} is busy, and is sent fewer requests", title);
  const std::string since = moment_ago(*health.outage);
  if (health.state == kBusy)
    return fmt::format("{} is too busy for any request, since {}", title, since);
  if (health.state == kRefusing)
    return fmt::format("{} refuses requests, since {}; check the credentials and the address",
                       title, since);
  return fmt::format("{}; it is {}", no_answer(title, *health.outage).message,
                     kBackingStateNames[static_cast<size_t>(health.state)]);
}

}  // namespace bcache
