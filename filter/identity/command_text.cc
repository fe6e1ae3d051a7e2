#include "filter/identity/command_text.h"

#include <fmt/core.h>

#include <map>
#include <regex>

#include "engine/base/text.h"
#include "engine/control/settings_table.h"
#include "engine/format/identity.h"
#include "engine/io/file.h"
#include "filter/identity/url.h"
#include "filter/process/command_line.h"

namespace bcache {
namespace {

constexpr size_t kLongestValue = 1024;

constexpr const char* kHostAndPort = R"(([-\w.]+|\[[0-9a-fA-F:.]+\])(:\d+)?)";
constexpr const char* kQemuNbdOption =
    R"(-[a-zA-Z]|--[-a-z]+|--(aio|cache|detect-zeroes|discard|format|shared)=\w+|)"
    "raw|qcow2|vdi|vhdx|vmdk|vpc|unmap";

bool fits(const char* pattern, std::string_view text) {
  constexpr size_t kLongestMatch = 255;  // Matching takes stack for each character.
  return text.size() <= kLongestMatch &&
         std::regex_match(text.begin(), text.end(), std::regex(pattern));
}

bool is_local_path(const std::string& text) { return access(text.c_str(), F_OK) == 0; }

// nbdkit finds a module by its name only in its own directories.
std::string module_word(const Module& module) {
  const bool is_installed =
      canonical_path(module.path).starts_with(canonical_path(NBDKIT_FILTERDIR "/.."));
  return shell_word(is_installed ? module.name : canonical_path(module.path));
}

// Empty if it has none, or if a password could pass for it.
std::string host_in(const std::string& address) {
  const std::string host(name_in(Url::parse(address).location, "/"));
  return address.find('@') == std::string::npos && fits(kHostAndPort, host) ? host : "";
}

// A web server's path may be a token, where an NBD server's is an export name.
bool is_public_address(const std::string& address) {
  const Url url = Url::parse(address);
  if (address.find_first_of("@#") != std::string::npos) return false;
  if (url.scheme.starts_with("nbd")) {
    return std::ranges::all_of(url.query, [](const std::string& item) {
      return fits("socket|tls-certificates|tls-psk-file|tls-verify-peer", name_in(item));
    });
  }
  if (!url.query.empty()) return false;
  if (url.scheme == "file://") return is_local_path(url.location);
  const std::string host = host_in(address);
  return !host.empty() && (url.location == host || url.location == host + "/");
}

// Nothing if it may be a secret.
std::optional<std::string> public_value(const PluginProfile& plugin, const Parameter& parameter) {
  const auto& [key, spelling, value] = parameter;
  const ParameterRole role = plugin.role_of(key, true);
  const bool runs_qemu_nbd = plugin.holds("command=qemu-nbd");
  bool is_public = role.is_public;
  switch (role.role) {
    case Role::kPassword:
      if (role.is_public)
        return value.starts_with('+') ? "+" + absolute_path(value.substr(1)) : "-";
      return std::nullopt;
    case Role::kHeader:
    case Role::kCookie:
    case Role::kSecret:
      is_public = false;
      break;
    case Role::kScript:
      return is_local_path(value) ? std::optional(canonical_path(value)) : std::nullopt;
    case Role::kNumberedPart:
      return value;
    case Role::kUrl:
      is_public &= is_public_address(value);
      break;
    case Role::kArgument:
      is_public = runs_qemu_nbd && fits(kQemuNbdOption, value);
      break;
    default:
      is_public |= (key == "command" && runs_qemu_nbd) ||
                   (fits("host|hostname", key) && fits(kHostAndPort, value)) ||
                   (fits("port|size", key) && fits(R"(\d+[kKMGTPE]?)", value));
  }
  if (is_public) return canonical_value(role.role, value);
  if (value.find_first_of("./") == std::string::npos && role.role != Role::kPath)
    return std::nullopt;  // A password may happen to be the name of a file here.
  return is_local_path(value) ? std::optional(canonical_value(Role::kPath, value)) : std::nullopt;
}

// Gives each hidden value a variable of its own.
class ParameterWriter {
 public:
  explicit ParameterWriter(const PluginProfile& plugin) : plugin_(plugin) {}

  std::string word(const Parameter& parameter) {
    const std::optional<std::string> value = public_value(plugin_, parameter);
    const bool is_shown = value && value->size() <= kLongestValue && printable(*value) == *value;
    // nbdkit takes a token that ends in base64's padding for a key.
    if (!is_shown && fits("=?", parameter.value)) return variable_for({"token", ""});
    return shell_word(parameter.spelling) + "=" +
           (is_shown ? shell_word(*value) : variable_for(parameter));
  }

 private:
  std::string variable_for(const Parameter& parameter) {
    std::string name = "NBDKIT_";
    for (const unsigned char letter : parameter.key)
      name += std::isalnum(letter) != 0 ? static_cast<char>(std::toupper(letter)) : '_';
    if (const unsigned count = ++counts_[name]; count > 1) name += std::to_string(count);
    // The shell prints this if the variable is not set.
    const bool is_url = plugin_.role_of(parameter.key).role == Role::kUrl &&
                        parameter.value.find("://") != std::string::npos;
    const std::string host = is_url ? host_in(parameter.value) : "";
    return fmt::format("\"${{{}:?{}}}\"", name, host.empty() ? "" : "the URL at " + host);
  }

  const PluginProfile& plugin_;
  std::map<std::string, unsigned> counts_;
};

}  // namespace

std::string filter_option(const Module& filter) { return "--filter=" + module_word(filter); }

std::string command_text(const Parameters& given) {
  const PluginProfile& plugin = given.plugin;
  std::string text = filter_option(plugin.own_module());
  for (const Module& filter : plugin.filters_below()) {
    if (!filter.has(kObserves)) text += " " + filter_option(filter);
  }
  text += " " + module_word(plugin.module());
  ParameterWriter writer(plugin);
  for (const Parameter& parameter : plugin.parameters()) {
    // The vddk plugin adds reexeced_= to its own command line.
    if (plugin.role_of(parameter.key).role != Role::kObserving && !parameter.key.ends_with('-'))
      text += " " + writer.word(parameter);
  }
  for (const std::string& name : given.configuration.trusted_filters)
    text += " " + shell_word("bcache-trust-filter=" + name);
  return text.size() <= kLongestCommandText ? text : "";
}

std::string command_with_filters(const PluginProfile& plugin, const std::vector<Module>& filters) {
  std::string text = "nbdkit";
  for (const Module& filter : filters) text += " " + filter_option(filter);
  ParameterWriter writer(plugin);
  for (const Argument& argument : parse_nbdkit_arguments()) {
    if (argument.option == "run") {
      text += R"( --run "${COMMAND:?}")";
    } else if (!argument.option.empty() && argument.option != "filter") {
      for (const std::string& word : argument.words) text += " " + shell_word(word);
    }
    if (!argument.option.empty()) continue;
    const std::string& word = argument.value;
    const std::string key(name_in(word));
    const std::string_view owner = plugin.role_of(Parameter(key, "").key).module;
    if (key != word && key != "cache" && plugin.has_below(owner) &&
        std::ranges::find(filters, owner, &Module::name) == filters.end())
      continue;
    // A plugin's main parameter may be given without its key.
    const auto bare = std::ranges::find(plugin.parameters(), word, &Parameter::value);
    if (bare != plugin.parameters().end() && bare->key != "script") {
      text += " " + writer.word(*bare);
    } else if (key != word && fits(R"([a-zA-Z][-\w.]*)", key) && !is_setting_key(key)) {
      text += " " +
              (key == "cache" ? shell_word(word) : writer.word({key, word.substr(key.size() + 1)}));
    } else {
      text += " " + shell_word(word);
    }
  }
  return text;
}

}  // namespace bcache
