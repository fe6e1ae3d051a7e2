#include "filter/neighbours.h"

#include <fmt/core.h>

#include "filter/command_line.h"

namespace bcache {
namespace {

// With per-name, each client has a context of its own below.
bool is_single(const Parameters& given) { return given.configuration.exports == Exports::kSingle; }

bool checks_names(const Parameters& given) {
  return is_single(given) && given.plugin.last_value("exportname-strict");
}

bool watches_a_file(const Parameters& given) {
  return given.plugin.last_value("readonly-file").has_value();
}

struct Misfit {
  const char* filter;
  const char* consequence;
  bool (*only_if)(const Parameters&) = nullptr;
};

constexpr const char* kHidesLoss = "it can hide from the cache that unflushed writes were lost";
constexpr const char* kNeverExits = "it takes the cache for a client that never leaves";
constexpr const char* kFailsLate =
    "a write that it refuses may have been answered already, and then stays dirty for ever";

constexpr std::array kBelongAbove = {
    Misfit{"luks", "the cache holds the disk's content unencrypted"},
    Misfit{"cow", "what is written back goes to an overlay that vanishes at exit"},
    Misfit{"limit", "it counts the cache's own connections, and refuses clients too soon",
           is_single},
    Misfit{"exitlast", kNeverExits, is_single},
    Misfit{"exitwhen", kNeverExits, is_single},
    Misfit{"time-limit", "it cuts off the cache, and not the clients"},
    Misfit{"tls-fallback", "it cannot keep the disk from clients without TLS"},
    Misfit{"protect", kFailsLate},
    Misfit{"checkwrite", kFailsLate},
    Misfit{"readonly", kFailsLate, watches_a_file},
    Misfit{"ip", "a dn: rule would check only the first client, and let all others in", is_single},
    Misfit{"exportname", "it never sees the name that a client asks for", checks_names},
    Misfit{"retry", kHidesLoss},
    Misfit{"retry-request", kHidesLoss},
    Misfit{"extentlist", "the cache believes its holes, and reads them as zeroes"},
};

}  // namespace

std::vector<std::string> warnings_of_order(const Parameters& given) {
  std::vector<std::string> warnings;
  for (const Misfit& misfit : kBelongAbove) {
    if (!given.plugin.has_below(misfit.filter) ||
        (misfit.only_if != nullptr && !misfit.only_if(given)))
      continue;
    warnings.push_back(
        fmt::format("warning: the {0} filter is below the cache, so {1}. "
                    "--filter={0} belongs before --filter=bcache",
                    misfit.filter, misfit.consequence));
  }
  if (const std::string& plugin = given.plugin.name();
      plugin == "tmpdisk" || plugin == "example3") {
    warnings.push_back(
        fmt::format("warning: the {} plugin gives each client a disk of its own, but "
                    "through the cache they see one another's data",
                    plugin));
  }
  return warnings;
}

std::vector<std::string> warnings_of_cache_filter(const PluginProfile& profile) {
  if (profile.has_below("cache")) return {};
  std::string previous;
  for (const std::string& word : nbdkit_arguments()) {
    if (word == "--filter=cache" || (previous == "--filter" && word == "cache")) {
      return {
          "warning: the cache filter is above the cache, so it takes this filter's cache= for its "
          "own. --filter=cache belongs after --filter=bcache, if it is needed at all"};
    }
    previous = word;
  }
  return {};
}

}  // namespace bcache
