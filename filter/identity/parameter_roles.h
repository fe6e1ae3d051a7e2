// What the parameters of nbdkit's plugins and filters mean for which disk is served.
//
// Caches keep digests that follow from this table. So moving a parameter to or from a role that
// counts makes the backings that have it look changed.
#pragma once

#include "filter/plugin_profile.h"

namespace bcache {

enum class Role {
  kUnknown,  // It may choose the disk.
  // These choose it.
  kName,
  kPath,
  kSocket,
  kScript,
  kUrl,
  kArgument,  // Of a command: a path, or else unknown.
  // These belong to a filter that changes the content.
  kPart,          // Chooses a part of the disk.
  kNumberedPart,  // Likewise, and is a number or a size.
  kTransform,
  // These may hold credentials and names side by side.
  kHeader,
  kCookie,
  // These are harmless.
  kTuning,
  kTuningPath,
  kObserving,  // Of a filter that a drain is better off without.
  kPassword,   // In nbdkit's syntax: a text, +FILE, - or -FD.
  kSecret,
};

struct ParameterRole {
  Role role = Role::kUnknown;
  std::string_view module;  // Whose it is; empty if that is not known.
};

// `key` is as PluginProfile has normalised it.
ParameterRole role_of(const PluginProfile& plugin, std::string_view key);

// Any filter that is not known counts as changing the content.
bool changes_content(std::string_view filter);
// It only logs, limits or hinders requests.
bool only_observes(std::string_view filter);

// The value in a form that other spellings of it share.
std::string canonical_value(Role role, const std::string& value);

}  // namespace bcache
