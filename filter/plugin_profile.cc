#include "filter/plugin_profile.h"

#include <link.h>
#include <nbdkit-filter.h>

#include <bit>

namespace bcache {

namespace {

// The NAME of each nbdkit-NAME<suffix> in this process.
std::vector<std::string> loaded_modules(std::string_view suffix) {
  std::vector<std::string> paths;
  const auto collect = [](dl_phdr_info* object, size_t /*size*/, void* list) {
    static_cast<std::vector<std::string>*>(list)->emplace_back(object->dlpi_name);
    return 0;
  };
  dl_iterate_phdr(collect, &paths);

  constexpr std::string_view kPrefix = "nbdkit-";
  std::vector<std::string> names;
  for (std::string_view file : paths) {
    file.remove_prefix(file.rfind('/') + 1);
    if (!file.starts_with(kPrefix)) continue;
    file.remove_prefix(kPrefix.size());
    if (file.ends_with(suffix)) names.emplace_back(file.substr(0, file.size() - suffix.size()));
  }
  return names;
}

bool is_one_of(std::string_view name, std::initializer_list<std::string_view> names) {
  return std::ranges::find(names, name) != names.end();
}

}  // namespace

PluginProfile::PluginProfile() {
  const std::vector<std::string> plugins = loaded_modules("-plugin.so");
  if (!plugins.empty()) name_ = plugins.front();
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

std::optional<std::string> PluginProfile::unaltered_file() const {
  const auto is_transparent = [](const std::string& filter) {
    return is_one_of(filter, {"bcache", "blocksize", "blocksize-policy", "delay", "error",
                              "exitlast", "exitwhen", "ip", "limit", "log", "rate", "stats"});
  };
  const bool as_it_is =
      name_ == "file" && std::ranges::all_of(loaded_modules("-filter.so"), is_transparent);
  return as_it_is ? last_value("file") : std::nullopt;
}

bool PluginProfile::needs_export_name() const {
  if (name_ == "nbd") {
    return nbdkit_parse_bool(last_value("dynamic-export").value_or("false").c_str()) == 1;
  }
  return name_ == "ondemand" || (name_ == "file" && (last_value("dir") || last_value("dirfd")));
}

bool PluginProfile::ignores_export_name() const {
  if (needs_export_name() || last_value("ext2file") == "exportname") return false;
  return is_object_store() ||
         is_one_of(name_, {"cdi", "curl", "data", "file", "floppy", "guestfs", "iso", "libvirt",
                           "linuxdisk", "memory", "nbd", "partitioning", "sparse-random", "split",
                           "ssh", "torrent", "vddk"});
}

bool PluginProfile::can_reconnect() const {
  return !is_one_of(name_, {"file", "ondemand", "partitioning", "split", "tmpdisk"});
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
