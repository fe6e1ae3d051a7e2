#include "filter/plugin_profile.h"

#include <dlfcn.h>
#include <link.h>
#include <nbdkit-filter.h>

#include <bit>

#include "engine/base/result.h"

namespace bcache {

namespace {

// Those in this process that have the function `entry`, the latest first.
std::vector<Module> loaded_modules(const char* entry, std::string_view suffix) {
  std::vector<std::string> paths;
  const auto collect = [](dl_phdr_info* object, size_t /*size*/, void* list) {
    static_cast<std::vector<std::string>*>(list)->emplace_back(object->dlpi_name);
    return 0;
  };
  dl_iterate_phdr(collect, &paths);

  std::vector<Module> modules;
  for (const std::string& path : paths) {
    void* const handle = path.empty() ? nullptr : dlopen(path.c_str(), RTLD_LAZY | RTLD_NOLOAD);
    if (handle == nullptr) continue;
    const bool is_module = dlsym(handle, entry) != nullptr;
    dlclose(handle);
    if (!is_module) continue;
    constexpr std::string_view kPrefix = "nbdkit-";
    std::string name = path.substr(path.rfind('/') + 1);
    if (name.starts_with(kPrefix) && name.ends_with(suffix))
      name = name.substr(0, name.size() - suffix.size()).erase(0, kPrefix.size());
    modules.insert(modules.begin(), {name, path});
  }
  return modules;
}

bool is_one_of(std::string_view name, std::initializer_list<std::string_view> names) {
  return std::ranges::find(names, name) != names.end();
}

}  // namespace

PluginProfile::PluginProfile() : filters_below_(loaded_modules("filter_init", "-filter.so")) {
  INVARIANT(!filters_below_.empty());
  own_module_ = filters_below_.front();
  filters_below_.erase(filters_below_.begin());
  if (const auto plugins = loaded_modules("plugin_init", "-plugin.so"); !plugins.empty())
    module_ = plugins.back();
  if (!module_.path.ends_with(module_.name)) name_ = module_.name;
}

void PluginProfile::add(std::string key, std::string value) {
  std::string normal = key == "directory" ? "dir" : key;
  std::ranges::replace(normal, '_', '-');
  parameters_.push_back({std::move(normal), std::move(key), std::move(value)});
}

bool PluginProfile::has_below(std::string_view filter) const {
  return std::ranges::find(filters_below_, filter, &Module::name) != filters_below_.end();
}

void PluginProfile::find_filters_above() {
  filters_above_ = loaded_modules("filter_init", "-filter.so");
  filters_above_.erase(std::ranges::find(filters_above_, own_module_.path, &Module::path),
                       filters_above_.end());
}

bool PluginProfile::has_above(std::string_view filter) const {
  return std::ranges::find(filters_above_, filter, &Module::name) != filters_above_.end();
}

std::vector<std::string> PluginProfile::values(std::string_view key) const {
  std::vector<std::string> found;
  for (const Parameter& parameter : parameters_) {
    if (parameter.key == key) found.push_back(parameter.value);
  }
  return found;
}

std::optional<std::string> PluginProfile::last_value(std::string_view key) const {
  const std::vector<std::string> all = values(key);
  return all.empty() ? std::nullopt : std::optional(all.back());
}

std::optional<std::string> PluginProfile::unaltered_file() const {
  const auto is_transparent = [](const Module& filter) {
    return is_one_of(filter.name, {"blocksize", "blocksize-policy", "delay", "error", "exitlast",
                                   "exitwhen", "ip", "limit", "log", "rate", "stats"});
  };
  const bool as_it_is = name_ == "file" && std::ranges::all_of(filters_below_, is_transparent);
  return as_it_is ? last_value("file") : std::nullopt;
}

bool PluginProfile::serves_its_files() const {
  return is_one_of(name_, {"file", "ondemand", "partitioning", "split"});
}

bool PluginProfile::hides_its_disk() const {
  return last_value("fd") || last_value("socket-fd") || last_value("script") == "-" ||
         is_in_memory() || is_one_of(name_, {"floppy", "iso", "linuxdisk", "tmpdisk"});
}

bool PluginProfile::is_in_memory() const {
  return is_one_of(name_, {"data", "full", "info", "memory", "null", "ones", "pattern", "random",
                           "sparse-random", "zero"});
}

bool PluginProfile::is_held_back() const {
  return std::ranges::any_of(filters_below_, [](const Module& filter) {
    return is_one_of(filter.name, {"delay", "pause", "rate", "retry", "retry-request", "spinning"});
  });
}

bool PluginProfile::may_be_looked_at_again(bool multi_conn) const {
  const auto is_light = [](const Module& filter) {
    return is_one_of(filter.name,
                     {"blocksize", "blocksize-policy", "delay", "error", "exportname", "fua", "ip",
                      "log", "multi-conn", "nocache", "noextents", "nofilter", "noparallel",
                      "nozero", "offset", "pause", "rate", "stats", "truncate"});
  };
  // An NBD server may take one client at a time, and keep the next waiting.
  return !hides_its_disk() && !is_object_store() && (name_ != "nbd" || multi_conn) &&
         std::ranges::all_of(filters_below_, is_light);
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
