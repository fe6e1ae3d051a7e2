// What the command line says of which disk is served, reduced to digests.
#pragma once

#include "filter/plugin/plugin_profile.h"

namespace bcache {

struct Names {
  // Resolves relative paths.
  static Names of(const PluginProfile& plugin);

  // As in BackingIdentity.
  uint64_t filters = 0;
  uint64_t address = 0;
  uint64_t unknown = 0;
  // For telling a disk's place on this host.
  uint64_t disk = 0;  // All that chooses the disk, if it is no local file. 0 if that is not known.
  uint64_t part =
      0;  // What its requests may choose there. Not the filters, whose parts may overlap.
};

}  // namespace bcache
