#include "filter/identity/format1_identity.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>
#include <unistd.h>

#include <array>

#include "engine/base/checksum.h"
#include "engine/control/values.h"
#include "filter/identity/digest.h"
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

constexpr uint64_t kNanoseconds = 1'000'000'000;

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

std::function<void(VolumeRecord&)> format1_translator(const BackingIdentity& now,
                                                      uint64_t name_digest,
                                                      const std::string& path) {
  struct statx file {};
  statx(AT_FDCWD, path.c_str(), 0, STATX_BASIC_STATS | STATX_BTIME, &file);
  const uint64_t birth = (file.stx_mask & STATX_BTIME) != 0
                             ? file.stx_btime.tv_sec * kNanoseconds + file.stx_btime.tv_nsec
                             : 0;
  return [now, name_digest, birth, inode = file.stx_ino,
          is_file = S_ISREG(file.stx_mode)](VolumeRecord& volume) {
    const BackingIdentity old = std::exchange(volume.identity, now);
    const Format1Identity& then = *(volume.identity.format1 = old.format1);
    volume.identity.id = old.id;
    volume.identity.command.clear();
    const bool has_same_name = then.name_digest == name_digest;
    if (!has_same_name && then.name_digest != 0) volume.identity.address = ~now.address;
    if (!then.is_file || !is_file) return;
    // An inode's number alone recurs in other filesystems.
    if (now.medium != 0 &&
        (then.inode != inode || then.birth_ns != birth || (birth == 0 && !has_same_name)))
      volume.identity.medium = ~now.medium;
    if (then.modified_ns == 0 || !now.has_times) return;
    // It kept no ctime, so only one that is still the mtime can vouch.
    const uint64_t time =
        Digest()
            .add(digest_of_time(then.modified_ns / kNanoseconds, then.modified_ns % kNanoseconds))
            .value();
    volume.evidence.stamp = {time, time, then.size};
  };
}

}  // namespace bcache
