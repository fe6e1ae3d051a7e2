// Profiles as text, which users edit and ship. PROFILES in the filter's manual has the syntax.
#pragma once

#include <string>
#include <string_view>

#include "engine/base/result.h"
#include "engine/profile/profile.h"

namespace bcache {

// The last line of a profile that was cut short begins with this.
inline constexpr std::string_view kCutShortComment = "# Cut short";

std::string print_profile(const Profile& profile);

// Safe on any input. Errors are EINVAL, and begin with the line's number.
Result<Profile> parse_profile(std::string_view text);

}  // namespace bcache
