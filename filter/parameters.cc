#include "filter/parameters.h"

#include <fmt/core.h>

#include "engine/base/text.h"
#include "engine/io/file.h"
#include "engine/profile/profile_file.h"
#include "engine/set/cache_set.h"
#include "filter/process/log.h"

namespace bcache {
namespace {

// The mode that someone means who gives cache= as to qemu or to nbdkit's cache filter.
std::string_view mode_meant_by(std::string_view value) {
  if (value == "writeback" || value == "writethrough" || value == "writearound") return value;
  if (value == "unsafe") return "writeback";
  return value == "directsync" ? "writethrough" : "";
}

bool is_directory(const std::string& path) { return access((path + "/").c_str(), F_OK) == 0; }

Status add_cache_path(std::vector<std::string>& paths, const std::string& path) {
  if (path.empty()) return Error{EINVAL, "cache= needs the path of a block device or a file"};
  if (const std::string_view mode = mode_meant_by(path); !mode.empty()) {
    return Error{EINVAL, fmt::format("cache= is the path of the cache device; for a mode, write "
                                     "bcache-mode={} (and for a file of that name, cache=./{})",
                                     mode, path)};
  }
  if (paths.size() == kMaxDevices) {
    return Error{EINVAL, "cache= may be given once, or twice for a mirror"};
  }
  paths.push_back(absolute_path(path));
  return {};
}

}  // namespace

Result<Parameters::Owner> Parameters::add(const std::string& key, const std::string& value) {
  // The file plugin has a cache= too, with these two values.
  const bool is_plugins = value == "default" || value == "none" ||
                          (plugin.module().has(kHasCacheDirectory) && is_directory(value));
  if (key == "cache" && !is_plugins) {
    TRY(add_cache_path(cache_paths, value));
    cache_words.push_back(key + "=" + value);
  } else if (is_setting_key(key)) {
    TRY(apply_setting(configuration, key, value));
  } else {
    plugin.add({key, value});
    return Owner::kPlugin;
  }
  return Owner::kFilter;
}

Status Parameters::check() const {
  if (cache_paths.empty()) {
    return Error{EINVAL, "cache=PATH is required: the block device or file to cache on"};
  }
  if (configuration.exports == Exports::kSingle && plugin.needs_export_name()) {
    return Error{EINVAL, fmt::format("the {} plugin serves a disk for each export name here; add "
                                     "bcache-exports=per-name",
                                     printable(plugin.name()))};
  }
  if ((configuration.backing_journal || configuration.disk_size) &&
      configuration.backing != BackingKind::kJournaled) {
    return Error{EINVAL,
                 fmt::format("bcache-{} has no effect by itself: give bcache-backing=journaled too",
                             configuration.disk_size ? "disk-size" : "backing-journal")};
  }
  return validate_settings(configuration.settings);
}

Status Parameters::read_preload() {
  preload.fills = configuration.warm_all;
  if (configuration.warm_profiles.empty()) return {};
  const auto notify = [](const std::string& notice) {
    log_message(Severity::kNotice, "bcache-warm: " + notice);
  };
  Result<Profile> profile = read_profiles(configuration.warm_profiles, notify);
  if (!profile) return profile.error().during("bcache-warm");
  if (profile->is_cut_short) notify(cut_short_notice());
  preload.profile = std::make_shared<const Profile>(std::move(*profile));
  return {};
}

std::string parameters_help() {
  return "cache=PATH  (required) The block device or file to cache on; twice for a mirror.\n" +
         settings_help();
}

}  // namespace bcache
