#include "filter/identity/command_text.h"

#include <fmt/core.h>

#include <map>

#include "engine/base/text.h"
#include "engine/control/values.h"
#include "engine/format/identity.h"
#include "engine/io/file.h"
#include "filter/identity/parameter_roles.h"
#include "filter/identity/url.h"

namespace bcache {
namespace {

constexpr size_t kLongestValue = 1024;

// nbdkit finds a module by its name only in its own directories.
std::string module_word(const Module& module) {
  const bool is_installed =
      canonical_path(module.path).starts_with(canonical_path(NBDKIT_FILTERDIR "/.."));
  return shell_word(is_installed ? module.name : canonical_path(module.path));
}

bool may_hold_a_secret(std::string_view address) {
  const auto is_plain = [](const std::string& item) {
    return name_in(item) == "socket" || item.starts_with("tls-");
  };
  const Url url = Url::parse(address);
  // A password may hold a slash, which would end the URL's user.
  const std::string_view rest = address.substr(url.scheme.size());
  return rest.substr(0, rest.rfind('@') + 1).find(':') != std::string::npos ||
         (url.is_http() && !url.user.empty()) || address.find_first_of(";#") != std::string::npos ||
         !std::ranges::all_of(url.query, is_plain);
}

// Whether any of the words in `text` is wanted.
template <typename Predicate>
bool has_word(std::string_view text, std::string_view separators, const Predicate& is_wanted) {
  while (!text.empty()) {
    const std::string_view word = name_in(text, separators);
    if (is_wanted(word)) return true;
    text.remove_prefix(std::min(word.size() + 1, text.size()));
  }
  return false;
}

// Such as `key`, qemu's "secret,id=s0,data=...", or a script that logs in somewhere. Hiding too
// much costs only some typing, so this suspects more than `names_a_credential` does.
bool mentions_a_secret(std::string_view text) {
  static constexpr std::array kSuspects = {"--user", "-u",  "bearer", "cookie", "cred",
                                           "creds",  "key", "login",  "otp",    "pin",
                                           "psk",    "pw",  "sas",    "sshpass"};
  const auto is_suspect = [](std::string_view word) {
    return names_a_credential(word) ||
           std::ranges::find(kSuspects, lower_case(word)) != kSuspects.end();
  };
  const auto is_secret_address = [](std::string_view word) {
    return (word.find("://") != std::string::npos || word.find('@') != std::string::npos) &&
           may_hold_a_secret(word);
  };
  return has_word(text, " ,:;=?&\"'", is_suspect) || has_word(text, " \"'", is_secret_address);
}

// Nothing if it must not be stored.
std::optional<std::string> value_to_show(Role role, const Parameter& parameter) {
  const std::string& value = parameter.value;
  if ((role == Role::kUnknown || role == Role::kArgument) && access(value.c_str(), F_OK) != 0 &&
      mentions_a_secret(parameter.key + "=" + value)) {
    return std::nullopt;
  }
  switch (role) {
    case Role::kPassword:
      return value.starts_with('+') ? "+" + absolute_path(value.substr(1)) : "-";
    case Role::kHeader:
    case Role::kCookie:
    case Role::kSecret:
      return std::nullopt;
    case Role::kScript:
      return value == "-" ? std::nullopt : std::optional(canonical_path(value));
    case Role::kNumberedPart:
      return value;
    default:
      // curl takes a URL without a scheme, and user=NAME:PASSWORD.
      if ((role == Role::kUrl || value.find("://") != std::string::npos) &&
          may_hold_a_secret(value))
        return std::nullopt;
      if (parameter.key.ends_with("user") && value.find(':') != std::string::npos)
        return std::nullopt;
      return canonical_value(role, value);
  }
}

std::string variable_for(const std::string& key, unsigned occurrence) {
  std::string name;
  for (const unsigned char letter : key) {
    name += std::isalnum(letter) != 0 ? static_cast<char>(std::toupper(letter)) : '_';
  }
  return fmt::format("\"${{NBDKIT_{}{}:?}}\"", name,
                     occurrence > 1 ? std::to_string(occurrence) : "");
}

}  // namespace

std::string command_text(const PluginProfile& plugin) {
  std::string text = "--filter=" + module_word(plugin.own_module());
  for (const Module& filter : plugin.filters_below()) {
    if (!only_observes(filter.name)) text += " --filter=" + module_word(filter);
  }
  text += " " + module_word(plugin.module());
  std::map<std::string, unsigned> hidden;
  for (const Parameter& parameter : plugin.parameters()) {
    const Role role = role_of(plugin, parameter.key).role;
    if (role == Role::kObserving) continue;
    const std::optional<std::string> value = value_to_show(role, parameter);
    const bool is_shown = value && value->size() <= kLongestValue && printable(*value) == *value;
    text += fmt::format(
        " {}={}", shell_word(parameter.spelling),
        is_shown ? shell_word(*value) : variable_for(parameter.key, ++hidden[parameter.key]));
  }
  return text.size() <= kLongestCommandText ? text : "";
}

}  // namespace bcache
