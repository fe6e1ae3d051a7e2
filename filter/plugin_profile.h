// What the command line tells of the plugin below: which it is, what it was told, and what is
// known of its habits. nbdkit has no way to ask.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "engine/base/units.h"

namespace bcache {

// A plugin or a filter that nbdkit has loaded.
struct Module {
  std::string name;
  std::string path;
};

struct Parameter {
  std::string key;       // With hyphens for underscores, and `dir` for `directory`.
  std::string spelling;  // Of the key, as it was given.
  std::string value;
};

class PluginProfile {
 public:
  // Must be made while nbdkit loads this filter. It loads from the plugin upwards, so the modules
  // that are there by then are those below.
  PluginProfile();

  // Takes note of a parameter that is passed on, to the plugin or to a filter in between.
  void add(std::string key, std::string value);

  // "file", "curl", and "python" for S3. Empty if that does not show.
  const std::string& name() const { return name_; }
  const Module& module() const { return module_; }
  const Module& own_module() const { return own_module_; }
  // From the top down.
  const std::vector<Module>& filters_below() const { return filters_below_; }
  bool has_below(std::string_view filter) const;
  // Once nbdkit has loaded them all.
  void find_filters_above();
  bool has_above(std::string_view filter) const;

  // In the order given.
  const std::vector<Parameter>& parameters() const { return parameters_; }
  std::vector<std::string> values(std::string_view key) const;
  std::optional<std::string> last_value(std::string_view key) const;

  // The one file or device that reaches us as it is, through no filter that might change it.
  std::optional<std::string> unaltered_file() const;
  // It does nothing but read and write the files that its parameters name.
  bool serves_its_files() const;
  // Its disk is its own process's, or no parameter says which it is.
  bool hides_its_disk() const;
  // Its disk is made up in memory, so no call can hang.
  bool is_in_memory() const;
  // A filter below may hold a request back for any time.
  bool is_held_back() const;
  // A second context costs little, disturbs no other, and may show that the disk has grown.
  bool may_be_looked_at_again(bool multi_conn) const;
  // It cannot open a context without an export name; some versions crash.
  bool needs_export_name() const;
  // It is known to serve the same disk under every name.
  bool ignores_export_name() const;
  // A failed request may mean a lost connection, which a new context would mend. The others have
  // none to lose, and might open a different disk the second time.
  bool can_reconnect() const;
  // It may set an error without raising one, which nbdkit takes for success.
  bool is_python() const { return name_ == "python"; }
  // The S3 plugin, or one made after it.
  bool is_object_store() const { return is_python() && last_value("bucket"); }
  // An object size that the plugin would give as its minimum block size, and nbdkit reject.
  std::optional<ByteCount> oversized_object() const;

 private:
  std::string name_;
  Module module_;
  Module own_module_;
  std::vector<Module> filters_below_;
  std::vector<Module> filters_above_;
  std::vector<Parameter> parameters_;
};

}  // namespace bcache
