#include "filter/url.h"

#include <algorithm>
#include <array>
#include <cctype>
#include <vector>

namespace bcache {
namespace {

// Those of S3, Google Cloud Storage, Swift, NBD over TLS, and per-download response headers.
constexpr std::array kCredentialPrefixes = {"x-amz-", "x-goog-", "temp_url_", "tls-", "response-"};
constexpr std::array kCredentialWords = {"auth", "credential", "expir",  "hmac",   "jwt",
                                         "key",  "passw",      "policy", "secret", "session",
                                         "sig",  "ticket",     "token"};
// Azure's shared access signatures, Google's older ones, and nginx's secure links.
constexpr std::array kCredentialNames = {"se",  "si",    "sip", "ske", "skoid", "sks",
                                         "skt", "sktid", "skv", "sp",  "spr",   "sr",
                                         "srt", "ss",    "st",  "sv",  "md5",   "googleaccessid"};

std::string lower_case(std::string_view text) {
  std::string lowered(text);
  for (char& letter : lowered) {
    letter = static_cast<char>(std::tolower(static_cast<unsigned char>(letter)));
  }
  return lowered;
}

bool is_credential(std::string_view parameter) {
  const std::string name = lower_case(parameter.substr(0, parameter.find('=')));
  return std::ranges::any_of(kCredentialPrefixes, [&](auto it) { return name.starts_with(it); }) ||
         std::ranges::any_of(kCredentialWords,
                             [&](auto it) { return name.find(it) != std::string::npos; }) ||
         std::ranges::find(kCredentialNames, name) != kCredentialNames.end();
}

// Removes what comes before the first of `separators` from `text`, and returns it.
std::string_view take_until(std::string_view& text, std::string_view separators) {
  const std::string_view front = text.substr(0, text.find_first_of(separators));
  text.remove_prefix(front.size());
  return front;
}

}  // namespace

std::string url_without_credentials(std::string_view url) {
  url = take_until(url, "#");
  std::string_view location = take_until(url, "?");
  std::string result;
  if (const size_t scheme = location.find("://"); scheme != std::string_view::npos) {
    result = lower_case(location.substr(0, scheme + 3));
    location.remove_prefix(result.size());
  }
  const std::string_view authority = take_until(location, "/");
  result += lower_case(authority.substr(authority.rfind('@') + 1));
  result += location;

  std::vector<std::string_view> kept;
  while (!url.empty()) {
    url.remove_prefix(1);
    const std::string_view parameter = take_until(url, "&");
    if (!parameter.empty() && !is_credential(parameter)) kept.push_back(parameter);
  }
  std::ranges::sort(kept);
  for (size_t i = 0; i < kept.size(); ++i) result.append(i == 0 ? "?" : "&").append(kept[i]);
  return result;
}

}  // namespace bcache
