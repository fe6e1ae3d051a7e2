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

}  // namespace bcache
