// Taking URLs apart, and telling credentials by their names.
#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace bcache {

// Without its fragment.
struct Url {
  static Url parse(std::string_view text);

  std::string scheme;              // In lower case, with its "://".
  std::string user;                // And password.
  std::string location;            // The host, in lower case, and the path.
  std::vector<std::string> query;  // Each "name=value", sorted.

  bool is_http() const { return scheme == "http://" || scheme == "https://"; }
  // Whether that item of the query only signs or authorises the request.
  bool is_credential(std::string_view item) const;
};

// What comes before the first of `separators`.
std::string_view name_in(std::string_view text, std::string_view separators = "=");
// Whether a parameter, header or cookie of this name is surely a credential. A bare `key` is not:
// it may be an object's.
bool names_a_credential(std::string_view name);

}  // namespace bcache
