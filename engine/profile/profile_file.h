// Reading profiles from files, plain or gzipped.
#pragma once

#include <span>
#include <string>

#include "engine/base/result.h"
#include "engine/profile/profile.h"

namespace bcache {

// One profile of all the files, in their order. They may be pipes. Errors name the file.
Result<Profile> read_profiles(std::span<const std::string> paths);

// What to tell the user if the files had more ranges than a profile holds.
std::string cut_short_notice();

}  // namespace bcache
