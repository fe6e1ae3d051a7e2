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

// Takes the text in pieces of any size, in bounded memory, and is safe on any input. Errors are
// EINVAL, and begin with the line's number.
class ProfileParser {
 public:
  Status feed(std::string_view bytes);
  Result<Profile> finish();

 private:
  enum class Encoding { kUnknown, kBytes, kUtf16Little, kUtf16Big };

  Status take_byte(char byte);
  Status take_character(char character);
  Status end_line();

  Encoding encoding_ = Encoding::kUnknown;
  std::string undecoded_;
  std::string line_;
  uint64_t line_number_ = 1;
  bool follows_return_ = false;
  bool is_in_comment_ = false;
  bool is_a_log_ = false;  // By the last line.
  ProfileBuilder builder_;
};

Result<Profile> parse_profile(std::string_view text);

}  // namespace bcache
