#include "filter/plugin_profile.h"

#include <link.h>
#include <nbdkit-filter.h>

#include <bit>

namespace bcache {

std::string loaded_plugin_name() {
  std::string name;
  const auto visit = [](dl_phdr_info* object, size_t /*size*/, void* found) {
    constexpr std::string_view kPrefix = "nbdkit-";
    constexpr std::string_view kSuffix = "-plugin.so";
    std::string_view file = object->dlpi_name;
    file.remove_prefix(file.rfind('/') + 1);
    if (!file.starts_with(kPrefix)) return 0;
    file.remove_prefix(kPrefix.size());
    if (!file.ends_with(kSuffix)) return 0;
    file.remove_suffix(kSuffix.size());
    *static_cast<std::string*>(found) = file;
    return 1;
  };
  dl_iterate_phdr(visit, &name);
  return name;
}

void PluginProfile::add(std::string key, std::string value) {
  std::ranges::replace(key, '_', '-');
  parameters_.emplace_back(key == "directory" ? "dir" : key, std::move(value));
}

std::vector<std::string> PluginProfile::values(std::string_view key) const {
  std::vector<std::string> found;
  for (const auto& [given, value] : parameters_) {
    if (given == key) found.push_back(value);
  }
  return found;
}

std::optional<std::string> PluginProfile::last_value(std::string_view key) const {
  const std::vector<std::string> all = values(key);
  return all.empty() ? std::nullopt : std::optional(all.back());
}

bool PluginProfile::is_one_of(std::initializer_list<std::string_view> names) const {
  return std::ranges::find(names, name_) != names.end();
}

bool PluginProfile::needs_export_name() const {
  if (name_ == "nbd") {
    return nbdkit_parse_bool(last_value("dynamic-export").value_or("false").c_str()) == 1;
  }
  return name_ == "ondemand" || (name_ == "file" && last_value("dir"));
}

bool PluginProfile::ignores_export_name() const {
  if (needs_export_name() || last_value("ext2file") == "exportname") return false;
  return is_object_store() || is_one_of({"cdi", "curl", "data", "file", "floppy", "guestfs", "iso",
                                         "libvirt", "linuxdisk", "memory", "nbd", "partitioning",
                                         "sparse-random", "split", "ssh", "torrent", "vddk"});
}

bool PluginProfile::can_reconnect() const {
  return !is_one_of({"file", "ondemand", "partitioning", "split", "tmpdisk"});
}

std::optional<ByteCount> PluginProfile::oversized_object() const {
  const std::optional<std::string> text = last_value("object-size");
  if (!is_object_store() || !text) return std::nullopt;
  // With all three given, the blocksize-policy filter answers in the plugin's place.
  if (last_value("blocksize-minimum") && last_value("blocksize-preferred") &&
      last_value("blocksize-maximum")) {
    return std::nullopt;
  }
  const ByteCount size(nbdkit_parse_size(text->c_str()));
  if (size <= 64_KiB || size > 32_MiB || !std::has_single_bit(size.value)) return std::nullopt;
  return size;
}

}  // namespace bcache
