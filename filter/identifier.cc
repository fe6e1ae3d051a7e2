#include "filter/identifier.h"

#include <fcntl.h>
#include <fmt/core.h>

#include <array>
#include <filesystem>

#include "engine/base/checksum.h"
#include "engine/base/text.h"
#include "engine/io/file.h"
#include "filter/url.h"

namespace bcache {
namespace {

std::string as_given(const std::string& value) { return value; }
std::string as_url(const std::string& value) { return url_without_credentials(value); }
// Where a script is installed changes with the distribution.
std::string as_script(const std::string& value) { return value.substr(value.rfind('/') + 1); }

std::string as_path(const std::string& value) {
  struct stat facts {};
  if (stat(value.c_str(), &facts) != 0) return value;  // Not of this host: VDDK's file=.
  // A link such as /dev/disk/by-id/... outlasts the name that it leads to.
  return S_ISBLK(facts.st_mode) ? absolute_path(value) : canonical_path(value);
}

// A socket comes and goes with its server, so only its directory is resolved.
std::string as_socket(const std::string& value) {
  const std::string path = absolute_path(value);
  const size_t name = path.rfind('/') + 1;
  return canonical_path(path.substr(0, name)) + "/" + path.substr(name);
}

// Of a command's arguments, which may be anything, only those that are files.
std::string as_argument(const std::string& value) {
  return access(value.c_str(), F_OK) == 0 ? as_path(value) : "";
}

struct NamingParameter {
  std::string_view key;
  std::string (*canonical)(const std::string&);
};

// The parameters of nbdkit's plugins and filters that say which disk is served. No other is
// digested, so no secret is, and neither a new credential nor new tuning is a change. Caches keep
// the digest: a change to this table makes the backings that it touches look moved.
constexpr auto kNamingParameters = std::to_array<NamingParameter>({
    {"arg", as_argument},  {"base64", as_given},    {"bucket", as_given},
    {"cid", as_given},     {"data", as_given},      {"dir", as_path},
    {"disk", as_given},    {"domain", as_given},    {"endpoint-url", as_url},
    {"export", as_given},  {"ext2file", as_given},  {"file", as_path},
    {"host", as_given},    {"hostname", as_given},  {"key", as_given},
    {"layer", as_given},   {"name", as_given},      {"object-size", as_given},
    {"offset", as_given},  {"partition", as_given}, {"path", as_given},
    {"port", as_given},    {"raw", as_given},       {"script", as_script},
    {"seed", as_given},    {"server", as_given},    {"snapshot", as_given},
    {"socket", as_socket}, {"tar-entry", as_given}, {"unix-socket-path", as_socket},
    {"uri", as_url},       {"url", as_url},         {"vm", as_given},
    {"vsock", as_given},
});

uint64_t digest_names(const PluginProfile& plugin) {
  std::string names = plugin.name();
  for (const auto& [key, canonical] : kNamingParameters) {
    // Anywhere but in an object store, a key is more likely a secret than a name.
    if (key == "key" && !plugin.is_object_store()) continue;
    for (const std::string& value : plugin.values(key)) {
      const std::string text = canonical(value);
      if (!text.empty()) names += fmt::format("\n{} {} {}", key, text.size(), text);
    }
  }
  return std::max<uint64_t>(
      1, crc64(0, {reinterpret_cast<const uint8_t*>(names.data()), names.size()}));
}

uint64_t to_nanoseconds(statx_timestamp time) {
  return static_cast<uint64_t>(time.tv_sec) * 1'000'000'000 + time.tv_nsec;
}

// Far enough to take in a partition table, or a filesystem's or an image's header.
uint64_t digest_head(const std::string& path) {
  const FileDescriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
  ByteVector head((68_KiB).value);
  if (!file || pread(file.get(), head.data(), head.size(), 0) != std::ssize(head)) return 0;
  return std::max<uint64_t>(1, crc64(0, head));
}

std::optional<FileIdentity> identify_file(const std::string& path) {
  struct statx facts {};
  if (statx(AT_FDCWD, path.c_str(), 0, STATX_BASIC_STATS | STATX_BTIME, &facts) != 0 ||
      !S_ISREG(facts.stx_mode)) {
    return std::nullopt;
  }
  return FileIdentity{
      .inode = facts.stx_ino,
      .birth_ns = (facts.stx_mask & STATX_BTIME) != 0 ? to_nanoseconds(facts.stx_btime) : 0,
      .size = ByteCount(facts.stx_size),
      .modified_ns = to_nanoseconds(facts.stx_mtime),
      .head_digest = digest_head(path)};
}

bool share_storage(const std::string& path, const std::string& other) {
  const std::optional<Storage> first = Storage::of(path);
  const std::optional<Storage> second = Storage::of(other);
  return first && second && first->overlaps(*second);
}

}  // namespace

Identifier::Identifier(const Parameters& parameters)
    : parameters_(parameters), name_digest_(digest_names(parameters.plugin)) {
  const PluginProfile& plugin = parameters.plugin;
  for (const std::string& file : plugin.values("file")) files_.push_back(canonical_path(file));
  if (const auto directory = plugin.last_value("dir"); directory && plugin.needs_export_name()) {
    directory_ = canonical_path(*directory);
  }
  if (const auto descriptor = plugin.last_value("dirfd");
      descriptor && plugin.needs_export_name()) {
    directory_ = canonical_path("/proc/self/fd/" + *descriptor);
  }
}

std::vector<std::string> Identifier::paths_of(const std::string& name) const {
  if (directory_.empty()) return files_;
  if (name.empty() || name.find('/') != std::string::npos) return {};
  return {directory_ + "/" + name};
}

BackingIdentity Identifier::identify(const std::string& name) const {
  const std::vector<std::string> paths = paths_of(name);
  // Other exports may be other parts of the file.
  const bool is_shared = parameters_.configuration.exports == Exports::kPerName &&
                         directory_.empty() && !parameters_.plugin.ignores_export_name();
  return {.id = parameters_.configuration.id,
          .name_digest = name_digest_,
          .file = paths.size() == 1 && !is_shared ? identify_file(paths[0]) : std::nullopt};
}

Status Identifier::check_apart_from_cache(const std::string& name) const {
  for (const std::string& backing : paths_of(name)) {
    for (const std::string& cache : parameters_.cache_paths) {
      if (!share_storage(backing, cache)) continue;
      return Error{EINVAL, fmt::format("the cache {} is the backing {} itself, or overlaps it. "
                                       "Give cache= a device or file of its own",
                                       printable(cache), printable(backing))};
    }
  }
  return {};
}

Status Identifier::check_apart_from_backings(const std::string& device) const {
  const Error refusal{EINVAL,
                      printable(device) + " is among what the plugin serves, or overlaps it"};
  std::vector<std::string> backings = files_;
  if (!directory_.empty()) {
    if (canonical_path(std::filesystem::path(device).parent_path()) == directory_) return refusal;
    std::error_code unreadable;  // Then the plugin cannot list it either.
    for (const auto& entry : std::filesystem::directory_iterator(directory_, unreadable)) {
      backings.push_back(entry.path());
    }
  }
  const auto overlaps = [&](const std::string& backing) { return share_storage(backing, device); };
  return std::ranges::any_of(backings, overlaps) ? refusal : Status();
}

bool Identifier::same_disk(const std::string& name, const std::string& other) const {
  if (parameters_.plugin.ignores_export_name()) return true;
  if (directory_.empty()) return false;
  const std::vector<std::string> first = paths_of(name);
  const std::vector<std::string> second = paths_of(other);
  return !first.empty() && !second.empty() && share_storage(first[0], second[0]);
}

}  // namespace bcache
