// nbdkit's command line, as far as it reaches this filter.
#pragma once

#include "engine/control/settings_table.h"
#include "engine/volume/warmer.h"
#include "filter/plugin/plugin_profile.h"

namespace bcache {

struct Parameters {
  enum class Owner { kFilter, kPlugin };

  // Says whose the parameter is: the plugin's must be passed on.
  Result<Owner> add(const std::string& key, const std::string& value);
  // Refuses what is missing or in conflict, once all have been added.
  Status check() const;
  // Reads the files of bcache-warm into `preload`, before a daemon leaves its directory.
  Status read_preload();

  Configuration configuration;
  std::vector<std::string> cache_paths;  // Absolute; two for a mirror.
  std::vector<std::string> cache_words;  // That gave them.
  PreloadOrder preload;
  PluginProfile plugin;
};

// For nbdkit's --help.
std::string parameters_help();

}  // namespace bcache
