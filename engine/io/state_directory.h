// Where on the host a user's notes are kept.
#pragma once

#include <optional>

#include "engine/io/file.h"

namespace bcache {

// Choosing one creates nothing.
struct StateDirectory {
  std::string path;                            // Absolute, or empty if there is no place at all.
  std::optional<std::string> instead_of = {};  // The usual directory, if this is its fallback.
  std::string advice = {};                     // Ends the message of a failure to open the notes.

  // $BCACHE_STATE_DIR, if that is set. Else the usual directory: /var/lib/nbdkit-bcache for root,
  // and nbdkit-bcache in $XDG_STATE_HOME or ~/.local/state for others. Its fallback is
  // /var/tmp/nbdkit-bcache-UID.
  static StateDirectory by_default();
  // `fallback` if `usual` cannot be written, and for as long as notes remain there. A `fallback`
  // that another user could change is never chosen.
  static StateDirectory choose(const std::string& usual, const std::string& fallback);

  std::string notes_path() const;
  // A sentence for the log if this is the fallback, and otherwise empty.
  std::string fallback_notice() const;

  // Comes before each use: a fallback must be private to `user`, and is made so if `to_create`.
  // False if there can be no notes.
  Result<bool> admit(uid_t user, bool to_create) const;
  // Durably, with its parents.
  Status create() const;
};

}  // namespace bcache
