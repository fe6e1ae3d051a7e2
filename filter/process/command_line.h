// What nbdkit was told, and does not tell its filters.
#pragma once

#include <string>
#include <vector>

namespace bcache {

std::vector<std::string> nbdkit_arguments();

// Whether nbdkit may have been given -r. A value that looks like that option counts too.
bool may_be_read_only();

}  // namespace bcache
