#include <fmt/core.h>

#include "engine/control/status.h"
#include "engine/control/values.h"
#include "tools/console.h"
#include "tools/target.h"

namespace bcache {
namespace {

Result<std::string> make_cache(const Invocation& invocation) {
  if (const ByteCount size = invocation.new_cache.size; size && size < kMinimumCacheSize)
    return Error{kBadUsage, "--size: expected a size of at least " + print_size(kMinimumCacheSize)};
  FileNoteStore notes;
  TRY(create_cache(tool_runtime(), notes, invocation.paths(), invocation.new_cache,
                   invocation.force));
  const auto readings = read_offline(invocation);
  TRY(readings);
  return status_layout(*readings);
}

Result<std::string> make_backing(const Invocation& invocation) {
  const FormatOptions& wanted = invocation.new_cache.format;
  BackingLabel::Options options{.name = wanted.label};
  if (wanted.geometry.block_size) options.block_size = wanted.geometry.block_size;
  if (invocation.data_offset) options.data_offset = *invocation.data_offset;
  // Bad options must show before anything is wiped.
  TRY(BackingLabel::create({}, options));

  std::string description;
  const auto label = [&](std::unique_ptr<AioDevice> device) -> Status {
    if (!wanted.geometry.block_size && device->is_block_device()) {
      options.block_size = device->alignment();
    }
    const Result<Uuid> uuid = format_backing(tool_runtime(), *device, options);
    TRY(uuid);
    description =
        fmt::format("uuid         {}\nblock_size   {}\ndata_offset  {}\n", uuid->to_string(),
                    options.block_size.value, options.data_offset.value);
    return {};
  };
  TRY(overwrite_device(invocation.cache, invocation.new_cache.size, invocation.force, label));
  print_notice("serve it with bcache-backing=labelled");
  return description;
}

}  // namespace

Status run_format(const Invocation& invocation) {
  const auto description =
      invocation.backing_device ? make_backing(invocation) : make_cache(invocation);
  TRY(description);
  for (const std::string& parameter : invocation.server_parameters) {
    print_notice("settings are not stored; start nbdkit with " + parameter);
  }
  return print_output(*description);
}

}  // namespace bcache
