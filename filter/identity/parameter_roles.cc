#include "filter/identity/parameter_roles.h"

#include <nbdkit-filter.h>

#include <array>

#include "engine/io/file.h"
#include "filter/identity/url.h"

namespace bcache {
namespace {

using enum Role;

struct RoleRow {
  std::string_view module;  // A filter or a plugin; empty for any.
  Role role;
  std::string_view keys;  // Separated by spaces. One that ends in * is a prefix.
};

// The first row that fits counts, so filters come first: they see a parameter before the plugin.
constexpr auto kRoles = std::to_array<RoleRow>({
    {"delay", kObserving, "delay-* rdelay wdelay"},
    {"error", kObserving, "error error-*"},
    {"exitwhen", kObserving, "exit-when-*"},
    {"ip", kObserving, "allow deny"},
    {"limit", kObserving, "limit"},
    {"log", kObserving, "logfile logappend logscript"},
    {"pause", kObserving, "pause-control"},
    {"rate", kObserving, "rate rate-file connection-rate connection-rate-file burstiness"},
    {"spinning", kObserving, "heads separate-heads min-seek-time half-seek-time max-seek-time"},
    {"stats", kObserving, "statsfile statsappend statsthreshold"},
    {"time-limit", kObserving, "time-limit timelimit"},

    {"blocksize", kTuning, "minblock maxdata maxlen"},
    {"blocksize-policy", kTuning, "blocksize-*"},
    {"cache", kTuning, "cache cache-*"},
    {"cow", kTuning, "cow-*"},
    {"ddrescue", kTuningPath, "ddrescue-mapfile"},
    {"exportname", kName, "default-export"},
    {"exportname", kTuning, "exportname exportname-* exportdesc"},
    {"ext2", kPart, "ext2file"},
    {"extentlist", kTuningPath, "extentlist"},
    {"fua", kTuning, "fuamode flush-on-close"},
    {"luks", kPassword, "passphrase"},
    {"multi-conn", kTuning, "multi-conn-*"},
    {"nocache", kTuning, "cachemode"},
    {"noparallel", kTuning, "serialize serialise"},
    {"nozero", kTuning, "zeromode fastzeromode"},
    {"offset", kNumberedPart, "offset"},
    {"offset", kTuning, "range"},
    {"partition", kNumberedPart, "partition"},
    {"protect", kTuning, "protect"},
    {"readonly", kTuningPath, "readonly-file"},
    {"retry", kTuning, "retries retry-delay retry-exponential retry-readonly"},
    {"retry-request", kTuning, "retry-request-*"},
    {"rotational", kTuning, "rotational"},
    {"scan", kTuning, "scan-*"},
    {"swab", kTransform, "swab-bits"},
    {"tar", kPart, "tar-entry"},
    {"tar", kTuning, "tar tar-limit"},
    {"tls-fallback", kTuning, "tlsreadme"},
    {"truncate", kTuning, "truncate round-up round-down"},
    {"xz", kTuning, "xz-*"},

    {"curl", kHeader, "header"},
    {"curl", kCookie, "cookie"},
    {"curl", kPassword, "password proxy-password"},
    {"curl", kSecret, "cookie-script header-script proxy"},
    {"curl", kTuningPath, "cainfo capath cookiefile cookiejar"},
    {"curl", kTuning,
     "cookie-script-renew header-script-renew connections followlocation http-version ipresolve "
     "protocols proxy-user ssl-* sslverify tcp-* timeout tls13-ciphers user user-agent"},
    {"file", kTuning, "cache fadvise reduce-memory-pressure"},
    {"memory", kTuning, "allocator"},
    {"data", kTuning, "allocator"},
    {"nbd", kTuningPath, "tls-certificates tls-psk"},
    {"nbd", kTuning, "dynamic-export retry shared tls tls-verify tls-username"},
    {"ondemand", kTuning, "command label type wait share"},
    {"ssh", kTuningPath, "config identity known-hosts"},
    {"ssh", kTuning, "compression create create-* timeout user verify-remote-host"},
    {"vddk", kSecret, "cookie"},
    {"vddk", kTuningPath, "config libdir"},
    {"vddk", kTuning, "compression nfchostport single-link thumbprint transports unbuffered user"},

    {"", kArgument, "arg"},
    {"", kName,
     "base64 bucket cid data disk domain export host hostname layer name object-size path port raw "
     "seed server snapshot vm vsock"},
    {"", kPassword, "password"},
    {"", kPath, "dir file"},
    {"", kScript, "script"},
    {"", kSocket, "socket unix-socket-path"},
    {"", kUrl, "endpoint-url uri url"},
    // The size itself is compared.
    {"", kTuning, "size"},
});

bool is_listed(std::string_view word, std::string_view list) {
  while (!list.empty()) {
    const std::string_view item = name_in(list, " ");
    list.remove_prefix(std::min(item.size() + 1, list.size()));
    if (item.ends_with('*') ? word.starts_with(item.substr(0, item.size() - 1)) : word == item)
      return true;
  }
  return false;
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

ParameterRole role_of(const PluginProfile& plugin, std::string_view key) {
  if (key == "key") return {plugin.is_object_store() ? kName : kUnknown};
  // A relative path leads into the user's home.
  if (key == "user" && plugin.name() == "ssh" &&
      !plugin.last_value("path").value_or("").starts_with('/')) {
    return {kName};
  }
  for (const auto& [module, role, keys] : kRoles) {
    const bool is_loaded = module.empty() || module == plugin.name() || plugin.has_below(module);
    if (is_loaded && is_listed(key, keys)) return {role, module};
  }
  return {names_a_credential(key) ? kSecret : kUnknown};
}

bool only_observes(std::string_view filter) {
  return is_listed(filter,
                   "count delay error exitlast exitwhen ip limit log nofilter pause rate spinning "
                   "stats time-limit");
}

bool changes_content(std::string_view filter) {
  return !only_observes(filter) &&
         !is_listed(
             filter,
             "blocksize blocksize-policy cache cacheextents checkwrite ddrescue exportname "
             "extentlist fua multi-conn nocache noextents noparallel nozero openonce protect "
             "readahead readonly retry retry-request rotational scan tls-fallback truncate");
}

std::string canonical_value(Role role, const std::string& value) {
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
