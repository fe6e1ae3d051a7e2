#include "filter/restart.h"

#include <fmt/core.h>

#include "engine/base/sizes.h"
#include "engine/base/text.h"
#include "filter/identity/url.h"
#include "filter/plugin/stack_check.h"

namespace bcache {
namespace {

Error cannot_restart(const std::string& why) { return {ENOTSUP, why}; }

// As in password=-, fd=3 or <(command).
bool names_a_descriptor(const std::string& word) {
  const std::string_view key = name_in(word);
  std::string_view value = std::string_view(word).substr(key == word ? 0 : key.size() + 1);
  if (value.starts_with('+')) value.remove_prefix(1);
  return (key != word && key.ends_with("fd")) ||
         (value.starts_with('-') &&
          value.find_first_not_of("0123456789", 1) == std::string_view::npos) ||
         value == "/dev/stdin" || value.starts_with("/dev/fd/") ||
         value.starts_with("/proc/self/fd/");
}

Status check_command(const Parameters& given, const Lineage& lineage) {
  if (lineage.has_changed_user()) {
    return cannot_restart(
        "it opened the cache before -u took its rights away. Start nbdkit as that user, as "
        "systemd's User= does");
  }
  for (const Argument& each : parse_nbdkit_arguments()) {
    if (!each.option.empty() || !names_a_descriptor(each.value)) continue;
    return cannot_restart(
        fmt::format("{} was read from a descriptor, which cannot be read again. Name a file there",
                    printable(each.value)));
  }
  if (given.plugin.hides_its_disk() && !given.plugin.module().has(kGenerated))
    return cannot_restart(
        fmt::format("the {} plugin's disk ends with its process", given.plugin.name()));
  return check_filters_above(given, kKeepsWrites, "which would be lost");
}

}  // namespace

Status check_restart(const Parameters& given, const Lineage& lineage, OpenCache& cache) {
  TRY(check_command(given, lineage));
  if (cache.set->calls().activity().has_abandoned_write)
    return cannot_restart("a write to the backing has not been answered. Try again when it has");
  for (const auto& [name, is_writable] : cache.set->exports().in_service()) {
    const ExportTable::Handle held = cache.set->exports().find(name);
    if (held && (*held)->is_replaced()) {
      return cannot_restart("another file has taken the name of " + backing_title(name) +
                            ". Put the old one back");
    }
    if (const std::shared_ptr<Volume> volume = held ? cache.set->find(name) : nullptr)
      volume->monitor().look();
  }
  const CacheReport report = cache.set->report();
  if (!report.retirement.empty())
    return cannot_restart(
        "the cache has been retired, and may not open again. Drain it and stop the server");
  for (const auto& device : cache.devices) {
    struct stat held {};
    struct stat named {};
    const bool is_in_use =
        std::ranges::count(report.devices, device->name(), &DeviceReport::path) != 0;
    if (is_in_use && (fstat(device->descriptor(), &held) != 0 ||
                      stat(device->name().c_str(), &named) != 0 || !same_file(held, named)))
      return cannot_restart(printable(device->name()) +
                            " is no longer the cache. Put it back there");
  }
  for (const VolumeReport& volume : report.volumes) {
    if (!volume.attached || volume.thin) continue;
    const std::string title = backing_title(volume.name);
    if (volume.disputed && volume.dirty)
      return cannot_restart(title + " would be refused: " + volume.warning);
    if (!volume.health.answers() && !volume.offline)
      return cannot_restart(describe(title, volume.health) + ". Try again when it answers");
  }
  return {};
}

Result<std::vector<std::string>> successors_parameters(const Parameters& given, CacheSet& cache,
                                                       ByteCount size, bool had_clients) {
  const Configuration& at_start = given.configuration;
  std::vector<std::string> changes;
  Configuration now = at_start;
  now.settings = cache.settings();
  now.size = {};  // The cache may have been resized.
  // Once it has been used, it could only take the disk from someone else.
  now.force_run &= has_option("readonly") || (!had_clients && cache.exports().in_service().empty());
  for (const Setting& setting : all_settings()) {
    if (const std::string value = setting.syntax.print(now);
        value != setting.syntax.print(at_start))
      changes.push_back(fmt::format("{}{}={}", kParameterPrefix, setting.name, value));
  }
  if (size) {
    const std::optional<ByteCount> old = parse_size(given.plugin.last_value("size").value_or(""));
    if (!old)
      return Error{EINVAL,
                   "--size changes the plugin's size=, and it was given none. Make the backing "
                   "itself larger"};
    if (size < *old)
      return Error{EINVAL,
                   fmt::format("--size is below the present size=, {}, and a disk can only grow",
                               human_size(*old))};
    changes.push_back(fmt::format("size={}", size.value));
  }
  // A mirror may have gained a half, or lost one.
  for (const DeviceReport& device : cache.report().devices) {
    if (!device.path.empty()) changes.push_back("cache=" + device.path);
  }

  std::vector<std::string> words;
  for (const Argument& each : parse_nbdkit_arguments()) {
    const auto replaces_it = [&](const std::string& change) {
      return name_in(change) == name_in(each.value) && each.value.find('=') != std::string::npos &&
             (name_in(change) != "cache" || std::ranges::count(given.cache_words, each.value) != 0);
    };
    if (each.option.empty() && std::ranges::none_of(changes, replaces_it))
      words.push_back(each.value);
  }
  words.insert(words.end(), changes.begin(), changes.end());
  return words;
}

}  // namespace bcache
