// The commands that messages suggest. Each is whole, and quoted for any POSIX shell.
//
// A value that only the user knows is a shell variable, which stops the command if it is unset. A
// command with --force is suggested only after the condition under which it is right, and never by
// a command that only looks. That names the command without --force, which says what is at stake.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "engine/base/settings.h"

namespace bcache {

// What a command is about.
struct Subject {
  std::vector<std::string> paths;  // Of the cache's devices; at least one.
  std::string volume = {};         // An export name; empty for a single export, or the whole cache.

  // For the commands that take no --mirror, or no --export.
  Subject first_device() const { return {{paths.front()}, volume}; }
  Subject whole_cache() const { return {paths}; }
};

// "`bcachectl COMMAND CACHE ARGUMENTS`", with --mirror and --export as `subject` needs.
std::string advise(std::string_view command, const Subject& subject,
                   std::string_view arguments = {});
std::string advise_new_mirror_half(const Subject& subject);

// How a volume was last served.
struct Serving {
  std::string command;  // As BackingIdentity::command; empty if that is not known.
  std::string id;
  BackingKind kind = BackingKind::kPlain;
  bool is_volatile = false;
  // Starting half a mirror would put the other half out of date, so the command needs its path.
  bool lacks_other_half = false;
  bool is_deposed = false;  // Its backing was last seen with another owner.
};

// Copies the dirty data into a new file.
std::string salvage_command(const Subject& subject);
// Starts a server, drains the volume, and ends. Where that would lose the data, it is
// `salvage_command` instead, with the reason as a comment.
std::string drain_command(const Subject& subject, const Serving& serving);

}  // namespace bcache
