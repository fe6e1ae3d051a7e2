#include "filter/identity/http_stamp.h"

#include <nbdkit-filter.h>

#include <array>
#include <charconv>
#include <memory>
#include <set>

#include "engine/base/sync.h"
#include "engine/control/values.h"
#include "engine/io/backing.h"
#include "engine/io/file.h"
#include "filter/identity/digest.h"
#include "filter/identity/url.h"

namespace bcache {
namespace {

constexpr long kHeadTimeoutSeconds = 10;
constexpr Duration kHeadInterval = std::chrono::seconds(30);

// The little of libcurl's stable ABI that this needs. Linking with the library would load it into
// every server, and perhaps in another flavour than the plugin's.
struct Curl {
  enum Option {
    kTimeout = 13,
    kNoBody = 44,
    kFailOnError = 45,
    kFollowLocation = 52,
    kAutoReferer = 58,
    kVerifyPeer = 64,
    kVerifyHost = 81,
    kNoSignal = 99,
    kUrl = 10002,
    kProxy = 10004,
    kUserAgent = 10018,
    kCookie = 10022,
    kHeaders = 10023,
    kHeaderData = 10029,
    kCookieFile = 10031,
    kCaInfo = 10065,
    kCipherList = 10083,
    kCaPath = 10097,
    kUser = 10173,
    kPassword = 10174,
    kProxyUser = 10175,
    kProxyPassword = 10176,
    kUnixSocket = 10231,
    kTls13Ciphers = 10276,
    kProtocols = 10318,
    kHeaderFunction = 20079,
  };

  void* (*easy_init)() = nullptr;
  int (*easy_setopt)(void*, Option, ...) = nullptr;
  int (*easy_perform)(void*) = nullptr;
  void (*easy_cleanup)(void*) = nullptr;
  void* (*slist_append)(void*, const char*) = nullptr;
  void (*slist_free_all)(void*) = nullptr;

  bool find_in(const Module& plugin) {
    return plugin.find(easy_init, "curl_easy_init") &&
           plugin.find(easy_setopt, "curl_easy_setopt") &&
           plugin.find(easy_perform, "curl_easy_perform") &&
           plugin.find(easy_cleanup, "curl_easy_cleanup") &&
           plugin.find(slist_append, "curl_slist_append") &&
           plugin.find(slist_free_all, "curl_slist_free_all");
  }
};

constexpr auto kTextOptions = std::to_array<std::pair<std::string_view, Curl::Option>>({
    {"cainfo", Curl::kCaInfo},
    {"capath", Curl::kCaPath},
    {"cookie", Curl::kCookie},
    {"cookiefile", Curl::kCookieFile},
    {"password", Curl::kPassword},
    {"protocols", Curl::kProtocols},
    {"proxy", Curl::kProxy},
    {"proxy-password", Curl::kProxyPassword},
    {"proxy-user", Curl::kProxyUser},
    {"ssl-cipher-list", Curl::kCipherList},
    {"tls13-ciphers", Curl::kTls13Ciphers},
    {"unix-socket-path", Curl::kUnixSocket},
    {"url", Curl::kUrl},
    {"user", Curl::kUser},
    {"user-agent", Curl::kUserAgent},
});

// The validators of the last response, after any redirections.
struct Validators {
  std::string etag;
  std::string last_modified;
  std::string date;
  ByteCount length;  // 0 if that is not known.
  unsigned responses = 0;

  static size_t take_header(char* data, size_t /*one*/, size_t length, void* self) noexcept {
    Validators& found = *static_cast<Validators*>(self);
    const std::string_view line = name_in({data, length}, "\r\n");
    const std::string name = lower_case(name_in(line, ":"));
    const std::string_view value =
        line.substr(std::min(line.find_first_not_of(' ', name.size() + 1), line.size()));
    if (line.starts_with("HTTP/")) found = {.responses = found.responses + 1};
    if (name == "etag") found.etag = value;
    if (name == "last-modified") found.last_modified = value;
    if (name == "content-length") std::from_chars(value.begin(), value.end(), found.length.value);
    if (name == "date") found.date = value;
    return length;
  }

  Stamp stamp() const {
    const auto digest = [](const std::string& text) {
      return text.empty() ? 0 : Digest().add(text).value();
    };
    // Some servers give the time of day for want of a better.
    const bool has_time = !last_modified.empty() && last_modified != date;
    // A redirection may lead to any of several mirrors, which share a file's time but not its ETag.
    const bool by_time = has_time && (etag.empty() || responses > 1);
    return {digest(by_time ? last_modified : etag), etag.starts_with("W/") ? 0 : digest(etag)};
  }
};

// Thread-safe.
class HeadRequest {
 public:
  // False if the request would not be the plugin's.
  bool prepare(const PluginProfile& plugin) {
    return curl_.find_in(plugin.module()) &&
           std::ranges::all_of(plugin.parameters(), [&](const Parameter& parameter) {
             return copy(plugin.role_of(parameter.key), parameter.key, parameter.value);
           });
  }

  Stamp send() {
    const Validators found = perform();
    const Stamp stamp = found.stamp();
    const Lock lock(mutex_);
    if (found.length && looks_like_error_page(found.length, length_)) return {};
    if (found.length) length_ = found.length;
    // An old version that comes back is that of another server behind the same name.
    if (stamp && stamp.version != last_version_) {
      is_fickle_ |= !versions_.insert(stamp.version).second || versions_.size() > kMostVersions;
      last_version_ = stamp.version;
    }
    if (is_fickle_) versions_.clear();
    return is_fickle_ ? Stamp() : stamp;
  }

 private:
  static constexpr size_t kMostVersions = 64;

  bool copy(const ParameterRole& role, const std::string& key, std::string value) {
    if (role.role == Role::kPassword && !read_password(value)) return false;
    if (role.role == Role::kTuningPath || role.role == Role::kSocket)
      value = canonical_value(role.role, value);
    const auto option =
        std::ranges::find(kTextOptions, key, [](const auto& it) { return it.first; });
    if (option != kTextOptions.end()) {
      texts_.emplace_back(option->second, std::move(value));
    } else if (key == "header") {
      headers_.push_back(std::move(value));
    } else if (key == "followlocation" || key == "sslverify") {
      (key == "sslverify" ? verifies_ : follows_) = nbdkit_parse_bool(value.c_str()) == 1;
    } else {
      const bool is_a_filters = !role.module.empty() && role.module != "curl";
      return is_a_filters || key == "timeout" || key == "connections" || key == "cookiejar" ||
             key.starts_with("tcp-");
    }
    return true;
  }

  // One that came from the terminal or a descriptor cannot be read again.
  static bool read_password(std::string& value) {
    if (!value.starts_with('+')) return !value.starts_with('-');
    struct stat facts {};
    if (stat(&value[1], &facts) != 0 || !S_ISREG(facts.st_mode)) return false;
    value = std::string(name_in(read_kernel_file(value.substr(1)), "\n"));
    return true;
  }

  Validators perform() const {
    std::unique_ptr<void, void (*)(void*)> headers(nullptr, curl_.slist_free_all);
    const std::unique_ptr<void, void (*)(void*)> handle(curl_.easy_init(), curl_.easy_cleanup);
    bool ready = handle != nullptr;
    const auto set = [&](Curl::Option option, auto value) {
      ready = ready && curl_.easy_setopt(handle.get(), option, value) == 0;
    };
    for (const std::string& header : headers_) {
      void* const list = curl_.slist_append(headers.get(), header.c_str());
      ready = ready && list != nullptr;
      if (!headers) headers.reset(list);
    }
    Validators found;
    set(Curl::kHeaders, headers.get());
    set(Curl::kHeaderFunction, &Validators::take_header);
    set(Curl::kHeaderData, &found);
    set(Curl::kTimeout, kHeadTimeoutSeconds);
    for (const auto option :
         {Curl::kNoBody, Curl::kNoSignal, Curl::kFailOnError, Curl::kAutoReferer})
      set(option, 1L);
    set(Curl::kFollowLocation, follows_ ? 1L : 0L);
    if (!verifies_) {
      set(Curl::kVerifyPeer, 0L);
      set(Curl::kVerifyHost, 0L);
    }
    for (const auto& [option, text] : texts_) set(option, text.c_str());
    return ready && curl_.easy_perform(handle.get()) == 0 ? found : Validators();
  }

  Curl curl_;
  std::vector<std::pair<Curl::Option, std::string>> texts_;
  std::vector<std::string> headers_;
  bool follows_ = true;
  bool verifies_ = true;

  Mutex mutex_;
  std::set<uint64_t> versions_;
  ByteCount length_;
  uint64_t last_version_ = 0;
  bool is_fickle_ = false;
};

}  // namespace

std::optional<StampSource> http_stamps(const PluginProfile& plugin) {
  if (plugin.name() != "curl" || !Url::parse(plugin.last_value("url").value_or("")).is_http())
    return std::nullopt;
  const auto request = std::make_shared<HeadRequest>();
  if (!request->prepare(plugin)) return std::nullopt;
  return StampSource{[request](StampSource::Reading) { return request->send(); }, kHeadInterval,
                     true};
}

}  // namespace bcache
