#include "engine/base/advice.h"

#include <fmt/core.h>

#include "engine/base/text.h"

namespace bcache {
namespace {

std::string path_word(const std::string& path) {
  return shell_word(path.starts_with('-') ? "./" + path : path);
}

std::string tool_command(std::string_view command, const Subject& subject,
                         std::string_view arguments) {
  std::string line = fmt::format("bcachectl {} {}", command, path_word(subject.paths.front()));
  if (!arguments.empty()) line += fmt::format(" {}", arguments);
  if (subject.paths.size() > 1) line += " --mirror " + path_word(subject.paths[1]);
  if (!subject.volume.empty()) line += " --export=" + shell_word(subject.volume);
  return line;
}

// Why a drain would lose the data; empty if it would not.
std::string harm_in_draining(const Serving& serving) {
  if (serving.is_deposed)
    return "no drain is possible, unless the backing is again as this cache left it";
  return serving.is_volatile ? "a drain would lose it: the plugin forgets at exit" : "";
}

}  // namespace

std::string advise(std::string_view command, const Subject& subject, std::string_view arguments) {
  return "`" + tool_command(command, subject, arguments) + "`";
}

std::string advise_new_mirror_half(const Subject& subject) {
  return advise("mirror add", {{subject.paths.front()}}, R"("${NEW_DEVICE:?}")");
}

std::string salvage_command(const Subject& subject) {
  return tool_command("salvage", subject, R"("${NEW_FILE:?}")");
}

std::string drain_command(const Subject& subject, const Serving& serving) {
  if (const std::string harm = harm_in_draining(serving); !harm.empty())
    return fmt::format("{}  # {}", salvage_command(subject), harm);
  // It is read from the cache, so it may hold anything.
  std::string server = serving.command.empty() ? "--filter=bcache ${PLUGIN_AND_PARAMETERS:?}"
                                               : printable(serving.command);
  for (const std::string& path : subject.paths) server += " cache=" + shell_word(path);
  if (serving.lacks_other_half) server += R"( cache="${OTHER_HALF:?}")";
  if (!serving.id.empty()) server += " bcache-id=" + shell_word(serving.id);
  if (serving.kind != BackingKind::kPlain)
    server += fmt::format(" bcache-backing={}", name_of(serving.kind));
  // Such an export is within reach only while it has a client, so the others cannot be drained.
  const bool is_named = !subject.volume.empty();
  if (is_named)
    server += " bcache-on-exit=keep bcache-exports=per-name -e " + shell_word(subject.volume);
  const std::string drain =
      tool_command("drain", subject.first_device(), is_named ? R"(--connect "$uri")" : "");
  return fmt::format("nbdkit -U - {} --run {}", server, shell_word(drain));
}

}  // namespace bcache
