// The stack that nbdkit has loaded around this filter, what it was told, and what follows from
// that by the table in modules.h.
#pragma once

#include <link.h>

#include <optional>
#include <string>
#include <vector>

#include "engine/base/units.h"
#include "filter/plugin/modules.h"

namespace bcache {

// A plugin or a filter that nbdkit has loaded.
struct Module {
  std::string name;
  std::string path;
  const ModuleFacts* facts = nullptr;  // Null if it is not known.

  bool has(unsigned any_of) const { return facts != nullptr && facts->has(any_of); }
  bool changes_content() const { return facts == nullptr || facts->changes_content(); }
  // Looks up a function of its own, or of the libraries that it uses.
  template <typename Function>
  bool find(Function& function, const char* symbol) const {
    return (function = reinterpret_cast<Function>(address_of(symbol))) != nullptr;
  }
  void* address_of(const char* symbol) const;
};

struct Parameter {
  Parameter(std::string given_key, std::string given_value);

  std::string key;       // With hyphens for underscores, and `dir` for `directory`.
  std::string spelling;  // Of the key, as it was given.
  std::string value;
};

struct ParameterRole {
  Role role = Role::kUnknown;
  std::string_view module;  // Whose it is; empty if that is not known.
  bool is_public = false;   // It is known that its values are no secret.
};

class PluginProfile {
 public:
  // Must be made while nbdkit loads this filter. It loads from the plugin upwards, so the modules
  // that are there by then are those below.
  PluginProfile();

  // Takes note of a parameter that is passed on, to the plugin or to a filter in between.
  void add(Parameter parameter);

  // "file", "curl", and "python" for S3. Empty if that does not show.
  const std::string& name() const { return name_; }
  const Module& module() const { return module_; }
  const Module& own_module() const { return own_module_; }
  // Both from the top down.
  const std::vector<Module>& filters_below() const { return filters_below_; }
  const std::vector<Module>& filters_above() const { return filters_above_; }
  bool has_below(std::string_view filter) const;
  // Once nbdkit has loaded them all.
  void find_filters_above();
  bool has_above(std::string_view filter) const;

  // In the order given.
  const std::vector<Parameter>& parameters() const { return parameters_; }
  std::vector<std::string> values(std::string_view key) const;
  std::optional<std::string> last_value(std::string_view key) const;
  // Of a key as in Parameter. With `also_above`, it may be one that a filter above has taken.
  ParameterRole role_of(std::string_view key, bool also_above = false) const;
  // A condition as in ModuleFacts. `also` is one more word that holds.
  bool holds(std::string_view condition, std::string_view also = {}) const;

  // The one file or device that reaches us as it is, through no filter that might change it.
  std::optional<std::string> unaltered_file() const;
  bool serves_its_files() const { return module_.has(kServesFiles); }
  bool starts_qemu_nbd() const {
    return name_ == "nbd" && ("/" + last_value("command").value_or("")).ends_with("/qemu-nbd");
  }
  // A filter below keeps some of the content until the server ends.
  bool remembers_content() const { return any_filter_has(kRemembers); }
  bool decompresses() const { return any_filter_has(kUnpacks); }
  bool is_in_memory() const { return module_.has(kInMemory); }
  // Its disk is its own process's, or no parameter says which it is.
  bool hides_its_disk() const;
  // A filter below may hold a request back for any time.
  bool is_held_back() const { return any_filter_has(kHoldsBack); }
  // A second context costs little, disturbs no other, and may show that the disk has grown.
  bool may_be_looked_at_again(bool multi_conn) const;
  // It cannot open a context without an export name; some versions crash.
  bool needs_export_name() const;
  // It is known to serve the same under every export name: the same storage, or the same content.
  bool is_one_disk() const;
  bool ignores_export_name() const;
  // A failed request may mean a lost connection, which a new context would mend. Files have none to
  // lose, and another might be opened the second time.
  bool can_reconnect() const { return !module_.has(kServesFiles | kInMemory); }
  // It may set an error without raising one, which nbdkit takes for success.
  bool is_python() const { return name_ == "python"; }
  // The S3 plugin, or one made after it.
  bool is_object_store() const { return is_python() && last_value("bucket"); }
  // An object size that the plugin would give as its minimum block size, and nbdkit reject.
  std::optional<ByteCount> oversized_object() const;

 private:
  bool any_filter_has(unsigned traits) const;
  bool any_filter_needs_export_name() const;

  std::string name_;
  Module module_;
  Module own_module_;
  std::vector<Module> filters_below_;
  std::vector<Module> filters_above_;
  std::vector<Parameter> parameters_;
};

// The program and its shared objects, in the order of their loading.
std::vector<dl_phdr_info> loaded_objects();

// The value in a form that other spellings of it share.
std::string canonical_value(Role role, const std::string& value);

}  // namespace bcache
