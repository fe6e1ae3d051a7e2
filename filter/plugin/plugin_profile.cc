#include "filter/plugin/plugin_profile.h"

#include <dlfcn.h>
#include <nbdkit-filter.h>

#include <bit>

#include "engine/io/file.h"
#include "filter/identity/url.h"

namespace bcache {
namespace {

// Those in this process that have the function `entry`, the latest first.
std::vector<Module> loaded_modules(const char* entry, std::string_view suffix,
                                   const ModuleFacts* (*find)(std::string_view)) {
  std::vector<Module> modules;
  for (const dl_phdr_info& object : loaded_objects()) {
    const std::string path = object.dlpi_name;
    if (path.empty() || Module{.path = path}.address_of(entry) == nullptr) continue;
    constexpr std::string_view kPrefix = "nbdkit-";
    std::string name = path.substr(path.rfind('/') + 1);
    if (name.starts_with(kPrefix) && name.ends_with(suffix))
      name = name.substr(0, name.size() - suffix.size()).erase(0, kPrefix.size());
    modules.insert(modules.begin(), {name, path, find(name)});
  }
  return modules;
}

std::vector<Module> loaded_filters() {
  return loaded_modules("filter_init", "-filter.so", find_filter);
}

template <typename Predicate>
bool any_word(std::string_view list, const Predicate& is_wanted) {
  while (!list.empty()) {
    const std::string_view word = name_in(list, " ");
    if (is_wanted(word)) return true;
    list.remove_prefix(std::min(word.size() + 1, list.size()));
  }
  return false;
}

std::optional<ParameterRole> role_in(const ModuleFacts* module, std::string_view key) {
  if (module == nullptr) return std::nullopt;
  const auto matches = [&](std::string_view word) {
    return word.ends_with('*') ? key.starts_with(word.substr(0, word.size() - 1)) : key == word;
  };
  for (const auto& [role, keys, is_private] : module->parameters) {
    if (any_word(keys, matches)) return ParameterRole{role, module->name, !is_private};
  }
  return std::nullopt;
}

std::string as_path(const std::string& value) {
  struct stat facts {};
  if (stat(value.c_str(), &facts) != 0) return value;  // Not of this host: VDDK's file=.
  // A link such as /dev/disk/by-id/... outlasts the name that it leads to.
  return S_ISBLK(facts.st_mode) ? absolute_path(value) : canonical_path(value);
}

// A mere word may happen to be the name of a directory here.
bool names_a_disk(const std::string& value) {
  struct stat facts {};
  return stat(value.c_str(), &facts) == 0 &&
         (!S_ISDIR(facts.st_mode) || value.find_first_of("./") != std::string::npos);
}

// A socket comes and goes with its server, so only its directory is resolved.
std::string as_socket(const std::string& value) {
  const std::string path = absolute_path(value);
  const size_t name = path.rfind('/') + 1;
  return canonical_path(path.substr(0, name)) + "/" + path.substr(name);
}

}  // namespace

std::vector<dl_phdr_info> loaded_objects() {
  std::vector<dl_phdr_info> objects;
  const auto collect = [](dl_phdr_info* object, size_t /*size*/, void* list) {
    static_cast<std::vector<dl_phdr_info>*>(list)->push_back(*object);
    return 0;
  };
  dl_iterate_phdr(collect, &objects);
  return objects;
}

void* Module::address_of(const char* symbol) const {
  void* const handle = dlopen(path.c_str(), RTLD_LAZY | RTLD_NOLOAD);
  if (handle == nullptr) return nullptr;
  void* const address = dlsym(handle, symbol);
  dlclose(handle);  // nbdkit keeps it loaded.
  return address;
}

Parameter::Parameter(std::string given_key, std::string given_value)
    : key(given_key == "directory" ? "dir" : given_key),
      spelling(std::move(given_key)),
      value(std::move(given_value)) {
  std::ranges::replace(key, '_', '-');
}

PluginProfile::PluginProfile() : filters_below_(loaded_filters()) {
  INVARIANT(!filters_below_.empty());
  own_module_ = filters_below_.front();
  filters_below_.erase(filters_below_.begin());
  const std::vector<Module> plugins = loaded_modules("plugin_init", "-plugin.so", find_plugin);
  if (!plugins.empty()) module_ = plugins.back();
  if (!module_.path.ends_with(module_.name)) name_ = module_.name;
}

void PluginProfile::add(Parameter parameter) {
  parameters_.push_back(std::move(parameter));
  if (is_object_store()) module_.facts = find_plugin("S3");
}

bool PluginProfile::has_below(std::string_view filter) const {
  return std::ranges::find(filters_below_, filter, &Module::name) != filters_below_.end();
}

void PluginProfile::find_filters_above() {
  filters_above_ = loaded_filters();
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

// Filters see a parameter before the plugin does.
ParameterRole PluginProfile::role_of(std::string_view key, bool also_above) const {
  for (const std::vector<Module>* filters : {&filters_above_, &filters_below_}) {
    if (filters == &filters_above_ && !also_above) continue;
    for (const Module& filter : *filters) {
      if (const auto role = role_in(filter.facts, key)) return *role;
    }
  }
  // A relative path leads into the user's home.
  if (key == "user" && name_ == "ssh" && !last_value("path").value_or("").starts_with('/'))
    return {Role::kName, {}, true};
  if (const auto role = role_in(module_.facts, key)) return *role;
  std::optional<ParameterRole> role = role_in(&any_plugin(), key);
  if (!role) return {names_a_credential(key) ? Role::kSecret : Role::kUnknown};
  role->is_public = module_.facts != nullptr && !module_.has(kRunsCode);
  return *role;
}

bool PluginProfile::holds(std::string_view condition, std::string_view also) const {
  return any_word(condition, [&](std::string_view word) {
    if (word == "*" || word == also) return true;
    const std::string_view key = name_in(word);
    const std::optional<std::string> value = last_value(key);
    if (!value || key == word) return value.has_value();
    const std::string_view wanted = word.substr(key.size() + 1);
    return wanted == "true" ? nbdkit_parse_bool(value->c_str()) == 1 : *value == wanted;
  });
}

bool PluginProfile::any_filter_has(unsigned traits) const {
  return std::ranges::any_of(filters_below_, [&](const Module& it) { return it.has(traits); });
}

std::optional<std::string> PluginProfile::unaltered_file() const {
  const bool as_it_is = name_ == "file" && !any_filter_has(kResizes) &&
                        std::ranges::none_of(filters_below_, &Module::changes_content);
  return as_it_is ? last_value("file") : std::nullopt;
}

bool PluginProfile::hides_its_disk() const {
  return holds("fd socket-fd script=-") || module_.has(kInMemory | kAnonymous);
}

bool PluginProfile::may_be_looked_at_again(bool multi_conn) const {
  const auto is_cheap = [](const Module& it) { return it.facts && !it.has(kCostlyOpen); };
  // An NBD server may take one client at a time, and keep the next waiting.
  return !hides_its_disk() && !module_.has(kCostlyOpen) && (name_ != "nbd" || multi_conn) &&
         std::ranges::all_of(filters_below_, is_cheap);
}

bool PluginProfile::any_filter_needs_export_name() const {
  return std::ranges::any_of(filters_below_, [&](const Module& filter) {
    return filter.facts != nullptr && holds(filter.facts->needs_export_name);
  });
}

bool PluginProfile::needs_export_name() const {
  return any_filter_needs_export_name() ||
         (module_.facts != nullptr && holds(module_.facts->needs_export_name));
}

bool PluginProfile::is_one_disk() const { return module_.has(kOneDisk) && !needs_export_name(); }

bool PluginProfile::ignores_export_name() const {
  return module_.has(kOneDisk | kGenerated) && !needs_export_name() &&
         std::ranges::all_of(filters_below_, [](const Module& it) { return it.facts != nullptr; });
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

std::string canonical_value(Role role, const std::string& value) {
  using enum Role;
  switch (role) {
    case kPath:
    case kArgument:
    case kTuningPath:
      return as_path(value);
    case kUnknown:
      return names_a_disk(value) ? as_path(value) : value;
    case kSocket:
      return as_socket(value);
    case kScript:
      return value.substr(value.rfind('/') + 1);  // Where it is installed varies.
    case kNumberedPart:
      return std::to_string(nbdkit_parse_size(value.c_str()));
    default:
      return value;
  }
}

}  // namespace bcache
