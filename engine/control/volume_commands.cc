#include "engine/control/volume_commands.h"

#include "engine/control/values.h"
#include "engine/set/cache_set.h"

namespace bcache {

bool is_volume_command(const ControlRequest& request) {
  return request.command == "volume create" || request.command == "volume resize" ||
         request.command == "volume remove";
}

Status run_volume_command(CacheSet& cache, const ControlRequest& request) {
  if (!request.volume) return Error{EINVAL, "the volume's name is missing"};
  const std::string& name = *request.volume;
  if (request.command == "volume remove") return cache.catalog().remove(name, request.force);
  const auto size = request.arguments.empty() ? std::nullopt : parse_size(request.arguments[0]);
  if (!size) return Error{EINVAL, "expected a size such as 512K, 100 MiB or 1.5G"};
  if (request.command == "volume create") return cache.thin_volumes().create(name, *size);
  return cache.thin_volumes().resize(name, *size, request.force);
}

}  // namespace bcache
