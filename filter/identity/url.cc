#include "filter/identity/url.h"

#include <algorithm>
#include <array>

#include "engine/control/values.h"

namespace bcache {
namespace {

// Of S3 and the stores like it, Swift, NBD over TLS, and per-download response headers.
constexpr std::array kSigningPrefixes = {"x-amz-", "x-goog-", "x-oss-",    "x-obs-",   "x-cos-",
                                         "q-",     "tls-",    "temp_url_", "response-"};
// Of Akamai, Cloudflare and CloudFront.
constexpr std::array kSigningNames = {"hdnts", "hdntl", "hdnea", "verify", "policy"};
// Azure's, which are too short to be told from anything else but beside its `sig`.
constexpr std::array kAzureNames = {"se",  "si", "sip", "ske", "skoid", "sks", "skt", "sktid",
                                    "skv", "sp", "spr", "sr",  "srt",   "ss",  "st",  "sv"};

constexpr std::array kCredentialWords = {"auth",    "authorization", "expires", "expire", "expiry",
                                         "hmac",    "jwt",           "nonce",   "pass",   "pwd",
                                         "session", "sid",           "sig",     "ticket"};
// Of the name without its punctuation.
constexpr std::array kCredentialEndings = {
    "accessid",   "accesskey", "accesskeyid", "apikey",    "authkey",  "credential", "credentials",
    "expiration", "keypairid", "passphrase",  "passwd",    "password", "privatekey", "secret",
    "secretkey",  "sessid",    "sessionid",   "signature", "token"};

// Removes what comes before the first of `separators` from `text`, and returns it.
std::string_view take_until(std::string_view& text, std::string_view separators) {
  const std::string_view front = name_in(text, separators);
  text.remove_prefix(front.size());
  return front;
}

}  // namespace

std::string_view name_in(std::string_view text, std::string_view separators) {
  return text.substr(0, text.find_first_of(separators));
}

bool names_a_credential(std::string_view name) {
  const std::string lowered = lower_case(name);
  std::string letters;
  for (std::string_view rest = lowered; !rest.empty(); rest.remove_prefix(rest.empty() ? 0 : 1)) {
    const std::string_view word = take_until(rest, "-_.");
    if (std::ranges::find(kCredentialWords, word) != kCredentialWords.end()) return true;
    letters += word;
  }
  return std::ranges::any_of(kCredentialEndings, [&](auto it) { return letters.ends_with(it); });
}

Url Url::parse(std::string_view text) {
  Url url;
  text = name_in(text, "#");
  std::string_view location = take_until(text, "?");
  if (const size_t scheme = location.find("://"); scheme != std::string_view::npos) {
    url.scheme = lower_case(location.substr(0, scheme + 3));
    location.remove_prefix(url.scheme.size());
  }
  const std::string_view authority = take_until(location, "/");
  const size_t host = authority.rfind('@') + 1;
  if (host != 0) url.user = authority.substr(0, host - 1);
  url.location = lower_case(authority.substr(host)).append(location);
  while (!text.empty()) {
    text.remove_prefix(1);
    if (const std::string_view item = take_until(text, "&"); !item.empty())
      url.query.emplace_back(item);
  }
  std::ranges::sort(url.query);
  return url;
}

bool Url::is_credential(std::string_view item) const {
  const std::string name = lower_case(name_in(item));
  const auto has = [&](std::string_view other) {
    return std::ranges::any_of(query, [&](const auto& each) { return name_in(each) == other; });
  };
  return names_a_credential(name) ||
         std::ranges::any_of(kSigningPrefixes, [&](auto it) { return name.starts_with(it); }) ||
         std::ranges::find(kSigningNames, name) != kSigningNames.end() ||
         (std::ranges::find(kAzureNames, name) != kAzureNames.end() && has("sig")) ||
         (name == "md5" && has("expires"));  // nginx's secure links.
}

}  // namespace bcache
