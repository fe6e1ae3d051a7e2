// Reading profiles from files and pipes, plain or gzipped.
#pragma once

#include <functional>
#include <span>
#include <string>

#include "engine/base/result.h"
#include "engine/profile/profile.h"

namespace bcache {

// Of one file, both before and after it is unpacked.
inline constexpr ByteCount kLargestProfile = 64_MiB;
inline constexpr Duration kProfilePipeTimeout = std::chrono::seconds(5);

// One profile of all the files, in their order. `notify` is told of each that lists no reads. A
// pipe must end within `timeout`. Errors name the file.
Result<Profile> read_profiles(std::span<const std::string> paths,
                              const std::function<void(const std::string&)>& notify,
                              Duration timeout = kProfilePipeTimeout);

// What to tell the user if the files had more ranges than a profile holds.
std::string cut_short_notice();

}  // namespace bcache
