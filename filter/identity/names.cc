#include "filter/identity/names.h"

#include <unistd.h>

#include "engine/control/values.h"
#include "engine/io/file.h"
#include "filter/identity/digest.h"
#include "filter/identity/url.h"

namespace bcache {
namespace {

// The nbd plugin's server and export, the same whether they are given singly or as a URI.
std::optional<std::string> nbd_server_of(const PluginProfile& plugin) {
  if (plugin.name() != "nbd") return std::nullopt;
  std::optional<std::string> socket = plugin.last_value("socket");
  std::string host = lower_case(plugin.last_value("hostname").value_or(""));
  if (const auto port = plugin.last_value("port")) host += ":" + *port;
  std::string name = plugin.last_value("export").value_or("");
  if (const std::optional<std::string> uri = plugin.last_value("uri")) {
    const Url url = Url::parse(*uri);
    host = name_in(url.location, "/");
    name = url.location.substr(std::min(host.size() + 1, url.location.size()));
    for (const std::string& item : url.query) {
      if (name_in(item) == "socket") socket = item.substr(item.find('=') + 1);
    }
  }
  constexpr std::string_view kDefaultPort = ":10809";
  if (host.ends_with(kDefaultPort)) host.resize(host.size() - kDefaultPort.size());
  if (!socket && (host.empty() || host.starts_with(':'))) return std::nullopt;
  return (socket ? canonical_value(Role::kSocket, *socket) : host) + "\n" + name;
}

class NameSorter {
 public:
  explicit NameSorter(const PluginProfile& plugin) : plugin_(plugin) {
    address_.add(plugin.module().name);
    for (const Module& filter : plugin.filters_below()) {
      if (filter.changes_content()) filters_.add(filter.name);
    }
    // Only the order of those with one key matters.
    std::vector<Parameter> given = plugin.parameters();
    std::ranges::stable_sort(given, {}, &Parameter::key);
    for (const Parameter& parameter : given) sort(parameter.key, parameter.value);
  }

  Names names() const {
    Digest disk;
    if (const std::optional<std::string> server = nbd_server_of(plugin_)) {
      disk.add(*server);
    } else {
      disk.add(address_.value()).add(scripts_.value()).add(unknown_.value());
    }
    Digest unknown;
    if (unknown_.value() != 0 || in_requests_.value() != 0)
      unknown.add(unknown_.value()).add(in_requests_.value());
    Digest part;
    if (in_requests_.value() != 0) part.add(in_requests_.value());
    return {filters_.value(), address_.value(), unknown.value(),
            plugin_.hides_its_disk() ? 0 : disk.value(), part.value()};
  }

 private:
  void sort(const std::string& key, const std::string& given) {
    const Role role = plugin_.role_of(key).role;
    const std::string value = canonical_value(role, given);
    switch (role) {
      case Role::kScript:
        scripts_.add(canonical_path(given));
        [[fallthrough]];
      case Role::kName:
      case Role::kPath:
      case Role::kSocket:
        address_.add(key).add(value);
        break;
      case Role::kArgument:
        (access(given.c_str(), F_OK) == 0 ? address_ : unknown_).add(key).add(value);
        break;
      case Role::kUrl:
        return sort_url(key, Url::parse(value));
      case Role::kPart:
      case Role::kNumberedPart:
      case Role::kTransform:
        filters_.add(key).add(value);
        break;
      case Role::kHeader:
        return sort_header(value);
      case Role::kCookie:
        return sort_cookies(value);
      case Role::kUnknown:
        unknown_.add(key).add(value);
        break;
      default:
        break;
    }
  }

  void sort_url(const std::string& key, const Url& url) {
    address_.add(key).add(url.scheme).add(url.location);
    // Over FTP and SFTP each user has files of their own.
    if (url.scheme.find("ftp") != std::string::npos) address_.add(name_in(url.user, ":"));
    for (const std::string& item : url.query) {
      if (url.scheme.starts_with("nbd") && name_in(item) == "socket") {
        address_.add(canonical_value(Role::kSocket, item.substr(item.find('=') + 1)));
      } else if (!url.is_credential(item)) {
        in_requests_.add(item);
      }
    }
  }

  void sort_header(std::string_view header) {
    const std::string name = lower_case(name_in(header, ":;"));
    header.remove_prefix(std::min(name.size() + 1, header.size()));
    if (name == "cookie") return sort_cookies(header);
    if (name != "user-agent" && !Url().is_credential(name)) in_requests_.add(name).add(header);
  }

  void sort_cookies(std::string_view cookies) {
    while (!cookies.empty()) {
      const std::string_view cookie = name_in(cookies, "; ");
      cookies.remove_prefix(std::min(cookie.size() + 1, cookies.size()));
      if (!cookie.empty() && !names_a_credential(name_in(cookie))) in_requests_.add(cookie);
    }
  }

  const PluginProfile& plugin_;
  Digest filters_;
  Digest address_;
  Digest scripts_;
  Digest unknown_;
  Digest in_requests_;  // Unknown too, but sent to a server: queries, headers and cookies.
};

}  // namespace

Names Names::of(const PluginProfile& plugin) { return NameSorter(plugin).names(); }

}  // namespace bcache
