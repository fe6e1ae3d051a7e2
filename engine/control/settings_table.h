// Every setting, declared once: its name, what it accepts, its help text and bcache's spelling of
// it. nbdkit's command line, --help, `bcachectl get` and `set`, and the manual's test all read it.
#pragma once

#include <functional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "engine/base/result.h"
#include "engine/base/settings.h"
#include "engine/format/geometry.h"

namespace bcache {

inline constexpr std::string_view kParameterPrefix = "bcache-";

enum class HttpValidator : uint8_t { kAuto, kLastModified, kNone };

// Everything that the parameters with that prefix can say.
struct Configuration {
  Settings settings;

  // Fixed while a server runs.
  ByteCount size;  // Of a cache file to create; 0 if not given.
  GeometryRequest geometry;
  std::string id;
  std::string label;
  BackingKind backing = BackingKind::kPlain;
  bool is_backing_given = false;
  std::optional<ByteCount> backing_journal;  // If it was given.
  ByteCount disk_size;                       // 0 if not given.
  HttpValidator http_validator = HttpValidator::kAuto;
  Exports exports = Exports::kSingle;
  bool force_run = false;
  std::vector<std::string> warm_profiles;  // Paths.
  bool warm_all = false;
  std::vector<std::string> trusted_filters;
};

// How one field of a Configuration is written down.
struct SettingSyntax {
  std::string placeholder;  // "SIZE", "drain|keep".
  // For an error message, what was expected in place of a text: "a size such as 4M".
  std::function<std::string(std::string_view)> expected;
  // False, changing nothing, if the text is not accepted.
  std::function<bool(Configuration&, std::string_view)> parse;
  // Text that `parse` takes back.
  std::function<std::string(const Configuration&)> print;
};

enum class Changes { kAtStart, kLive };

struct Setting {
  std::string_view name;
  Changes changes;
  SettingSyntax syntax;
  std::string_view help;
  // Linux bcache's name for it, where that is distinctive enough to need no prefix.
  std::string_view sysfs_name = {};
  // What a bare number means under bcache's spelling.
  std::string_view sysfs_unit = {};
};

std::span<const Setting> all_settings();

// A key may be in any letter case, have underscores for hyphens, carry the prefix or not, and be
// bcache's name. The error for an unknown one names the nearest, or else all.
Result<const Setting*> find_setting(std::string_view key);

// Whether a parameter on nbdkit's command line is for `apply_setting`: it has the prefix, known or
// not, or is one of bcache's sysfs names with an underscore in it. `cache` is not.
bool is_setting_key(std::string_view key);

// "; did you mean ...?" for a parameter that nothing has taken, if it is near one of ours.
std::string suggest_parameter(std::string_view key);

// Errors are EINVAL, name the key and what is accepted, and change nothing.
Status apply_setting(Configuration& configuration, std::string_view key, std::string_view value);

// For nbdkit's --help: a line for each setting, with its default.
std::string settings_help();

std::string_view mode_name(Mode mode);

}  // namespace bcache
