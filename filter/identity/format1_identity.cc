#include "filter/identity/format1_identity.h"

#include <fcntl.h>
#include <fmt/core.h>

#include <array>

#include "engine/base/checksum.h"
#include "engine/control/values.h"
#include "engine/io/file.h"
#include "filter/identity/url.h"

namespace bcache {
namespace {

// The query parameters that format 1 took for credentials: by their start, by a part, and whole.
constexpr std::array kLeftOutPrefixes = {"x-amz-", "x-goog-", "temp_url_", "tls-", "response-"};
constexpr std::array kLeftOutWords = {"auth", "credential", "expir",  "hmac",   "jwt",
                                      "key",  "passw",      "policy", "secret", "session",
                                      "sig",  "ticket",     "token"};
constexpr std::array kLeftOutNames = {"se",  "si",    "sip", "ske", "skoid", "sks",
                                      "skt", "sktid", "skv", "sp",  "spr",   "sr",
                                      "srt", "ss",    "st",  "sv",  "md5",   "googleaccessid"};

bool was_left_out(std::string_view item) {
  const std::string name = lower_case(name_in(item));
  return std::ranges::any_of(kLeftOutPrefixes, [&](auto it) { return name.starts_with(it); }) ||
         std::ranges::any_of(kLeftOutWords,
                             [&](auto it) { return name.find(it) != std::string::npos; }) ||
         std::ranges::find(kLeftOutNames, name) != kLeftOutNames.end();
}

std::string format1_value(Role role, const std::string& value) {
  if (role == Role::kArgument && access(value.c_str(), F_OK) != 0) return "";
  if (role != Role::kUrl) return canonical_value(role, value);
  const Url url = Url::parse(value);
  std::string text = url.scheme + url.location;
  const char* separator = "?";
  for (const std::string& item : url.query) {
    if (!was_left_out(item)) text += std::exchange(separator, "&") + item;
  }
  return text;
}

constexpr auto kFormat1Parameters = std::to_array<std::pair<std::string_view, Role>>({
    {"arg", Role::kArgument},  {"base64", Role::kName},    {"bucket", Role::kName},
    {"cid", Role::kName},      {"data", Role::kName},      {"dir", Role::kPath},
    {"disk", Role::kName},     {"domain", Role::kName},    {"endpoint-url", Role::kUrl},
    {"export", Role::kName},   {"ext2file", Role::kName},  {"file", Role::kPath},
    {"host", Role::kName},     {"hostname", Role::kName},  {"key", Role::kName},
    {"layer", Role::kName},    {"name", Role::kName},      {"object-size", Role::kName},
    {"offset", Role::kName},   {"partition", Role::kName}, {"path", Role::kName},
    {"port", Role::kName},     {"raw", Role::kName},       {"script", Role::kScript},
    {"seed", Role::kName},     {"server", Role::kName},    {"snapshot", Role::kName},
    {"socket", Role::kSocket}, {"tar-entry", Role::kName}, {"unix-socket-path", Role::kSocket},
    {"uri", Role::kUrl},       {"url", Role::kUrl},        {"vm", Role::kName},
    {"vsock", Role::kName},
});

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

}  // namespace

uint64_t format1_name_digest(const PluginProfile& plugin) {
  std::string names = plugin.name();
  for (const auto& [key, role] : kFormat1Parameters) {
    if (key == "key" && !plugin.is_object_store()) continue;
    for (const std::string& value : plugin.values(key)) {
      const std::string text = format1_value(role, value);
      if (!text.empty()) names += fmt::format("\n{} {} {}", key, text.size(), text);
    }
  }
  return std::max<uint64_t>(
      1, crc64(0, {reinterpret_cast<const uint8_t*>(names.data()), names.size()}));
}

std::optional<Format1File> format1_file(const std::string& path) {
  struct statx facts {};
  if (statx(AT_FDCWD, path.c_str(), 0, STATX_BASIC_STATS | STATX_BTIME, &facts) != 0 ||
      !S_ISREG(facts.stx_mode)) {
    return std::nullopt;
  }
  return Format1File{
      .inode = facts.stx_ino,
      .birth_ns = (facts.stx_mask & STATX_BTIME) != 0 ? to_nanoseconds(facts.stx_btime) : 0,
      .size = ByteCount(facts.stx_size),
      .modified_ns = to_nanoseconds(facts.stx_mtime),
      .head_digest = digest_head(path)};
}

}  // namespace bcache
