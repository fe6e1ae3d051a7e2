#include "filter/plugin/stack_check.h"

#include <fmt/core.h>

#include "engine/base/text.h"
#include "filter/identity/command_text.h"
#include "filter/identity/url.h"
#include "filter/process/command_line.h"

namespace bcache {
namespace {

// Why `module` must not be below the cache, by its row. Empty if it may.
std::string_view listed_harm(const Parameters& given, const Module& module) {
  if (module.facts == nullptr) return {};
  const bool is_per_name = given.configuration.exports == Exports::kPerName;
  const ModuleFacts::Harm& harm = module.facts->harm;
  const bool applies = given.plugin.holds(harm.when, is_per_name ? "bcache-exports=per-name" : "");
  return applies ? harm.consequence : "";
}

std::string harm_of_filter(const Parameters& given, const Module& filter) {
  if (const std::string_view harm = listed_harm(given, filter); !harm.empty())
    return std::string(harm);
  if (given.plugin.is_object_store() && !filter.has(kObserves | kOnlyChecks))
    return "over S3 it could hide a write that timed out, which the plugin reports as a success";
  const std::vector<std::string>& trusted = given.configuration.trusted_filters;
  if (filter.facts != nullptr || std::ranges::find(trusted, filter.name) != trusted.end())
    return "";
  return fmt::format(
      "it is not known to be safe there. If it passes every write, flush and error on, and gives "
      "all clients the same disk, say so with {}",
      shell_word("bcache-trust-filter=" + filter.name));
}

// Those that are refused go above. One that has to see the same disk as before, or to give others
// the same, takes along all that were above it.
std::vector<Module> in_safe_order(const Parameters& given) {
  std::vector<Module> above = given.plugin.filters_above();
  std::vector<Module> below;
  for (const Module& filter : given.plugin.filters_below()) {
    if (harm_of_filter(given, filter).empty()) {
      below.push_back(filter);
    } else if (!filter.has(kNeverAbove)) {
      if (filter.changes_content() ||
          (filter.has(kNamesOffsets) && std::ranges::any_of(below, &Module::changes_content))) {
        std::ranges::copy(below, std::back_inserter(above));
        below.clear();
      }
      above.push_back(filter);
    }
  }
  above.push_back(given.plugin.own_module());
  std::ranges::copy(below, std::back_inserter(above));
  return above;
}

}  // namespace

Status check_stack(const Parameters& given) {
  const Module& plugin = given.plugin.module();
  if (const std::string_view harm = listed_harm(given, plugin); !harm.empty()) {
    return Error{EINVAL, fmt::format("the {} plugin cannot be cached: {}. Serve it without this "
                                     "filter",
                                     plugin.name, harm)};
  }
  std::string reasons;
  for (const Module& filter : given.plugin.filters_below()) {
    const std::string harm = harm_of_filter(given, filter);
    if (harm.empty()) continue;
    reasons +=
        fmt::format("the {} filter cannot be below the cache: {}{}. ", printable(filter.name), harm,
                    filter.has(kNeverAbove) ? "; leave it out" : "");
  }
  if (reasons.empty()) return {};
  return Error{EINVAL,
               fmt::format("{}With the filters in a safe order, the command is: `{}`", reasons,
                           command_with_filters(given.plugin, in_safe_order(given)))};
}

bool may_drain_through(const Parameters& given, const CacheReport& cache) {
  if (!listed_harm(given, given.plugin.module()).empty()) return false;
  return std::ranges::any_of(cache.volumes, [&](const VolumeReport& volume) {
    const auto is_tolerable = [&](const Module& filter) {
      // Format 1 has not recorded the filters.
      const bool was_there =
          volume.served_as.empty() ||
          volume.served_as.find(filter_option(filter) + " ") != std::string::npos;
      return harm_of_filter(given, filter).empty() || (was_there && !filter.has(kLosesWrites));
    };
    return volume.dirty && !volume.thin &&
           std::ranges::all_of(given.plugin.filters_below(), is_tolerable);
  });
}

std::vector<Parameter> remedies_for_stack(const Parameters& given) {
  std::vector<Parameter> remedies;
  for (const Module& filter : given.plugin.filters_below()) {
    const std::string_view remedy = filter.facts != nullptr ? filter.facts->harm.remedy : "";
    const std::string key(name_in(remedy));
    if (!key.empty()) remedies.emplace_back(key, std::string(remedy.substr(key.size() + 1)));
  }
  return remedies;
}

Status check_cache_filter(const PluginProfile& profile) {
  if (profile.has_below("cache") || !has_option("filter", "cache")) return {};
  return Error{EINVAL,
               "the cache filter cannot be above the cache: it takes this filter's cache= for "
               "its own. Leave it out, or put it after --filter=bcache"};
}

Status check_filters_above(const Parameters& given, unsigned traits, std::string_view harm) {
  const std::vector<std::string>& trusted = given.configuration.trusted_filters;
  for (const Module& filter : given.plugin.filters_above()) {
    const bool is_unknown =
        filter.facts == nullptr && std::ranges::count(trusted, filter.name) == 0;
    if (!is_unknown && !filter.has(traits)) continue;
    return Error{ENOTSUP,
                 fmt::format("the {} filter, above the cache, {} data of its own, {}{}",
                             printable(filter.name), is_unknown ? "may keep" : "keeps", harm,
                             is_unknown ? ". If it keeps none, start the server with " +
                                              shell_word("bcache-trust-filter=" + filter.name)
                                        : "")};
  }
  return {};
}

}  // namespace bcache
