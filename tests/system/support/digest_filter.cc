// An nbdkit filter that prints the digests of its command line, and exits. It passes no parameter
// on, so the plugin opens nothing.
#include <fmt/core.h>
#include <nbdkit-filter.h>

#include <cstdlib>

#include "filter/identity/format1_identity.h"
#include "filter/identity/names.h"

namespace bcache {
namespace {

PluginProfile& profile() {
  static PluginProfile plugin;
  return plugin;
}

nbdkit_filter& digest_filter() {
  static nbdkit_filter filter{};
  filter.name = "digest";
  filter.load = [] { profile(); };
  filter.config = [](nbdkit_next_config*, nbdkit_backend*, const char* key, const char* value) {
    profile().add({key, value});
    return 0;
  };
  filter.config_complete = [](nbdkit_next_config_complete*, nbdkit_backend*) -> int {
    const Names names = Names::of(profile());
    fmt::print("{:x} {:x} {:x} {:x} {:x} {:x}\n", format1_name_digest(profile()), names.filters,
               names.address, names.unknown, names.disk, names.part);
    std::_Exit(std::fflush(stdout));
  };
  return filter;
}

}  // namespace
}  // namespace bcache

NBDKIT_REGISTER_FILTER(bcache::digest_filter())
