#include "engine/control/status.h"
#include "tools/console.h"
#include "tools/target.h"

namespace bcache {

Status run_format(const Invocation& invocation) {
  if (invocation.backing_device) {
    return Error{kBadUsage, "a backing needs no formatting: give it to nbdkit's plugin as it is"};
  }
  FileNoteStore notes;
  TRY(create_cache(tool_runtime(), notes, invocation.paths(), invocation.new_cache,
                   invocation.force));
  for (const std::string& parameter : invocation.server_parameters) {
    print_notice("settings are not stored in the cache; start nbdkit with " + parameter);
  }
  const auto readings = read_offline(invocation);
  TRY(readings);
  return print_output(status_layout(*readings));
}

}  // namespace bcache
