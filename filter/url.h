#pragma once

#include <string>
#include <string_view>

namespace bcache {

// The part of a URL that says which resource it is: without user and password, fragment, and the
// query parameters that sign or authorise it. The remaining parameters are sorted.
std::string url_without_credentials(std::string_view url);

}  // namespace bcache
