#include "engine/io/state_directory.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <pwd.h>

#include <cstdlib>

#include "engine/base/text.h"

namespace bcache {
namespace {

std::string environment(const char* name) {
  const char* value = secure_getenv(name);
  return value != nullptr ? value : "";
}

std::string home_directory() {
  if (std::string home = environment("HOME"); home.starts_with('/')) return home;
  const passwd* user = getpwuid(geteuid());
  return user != nullptr ? user->pw_dir : "";
}

std::string usual_state_directory() {
  if (geteuid() == 0) return "/var/lib/nbdkit-bcache";
  if (const std::string state = environment("XDG_STATE_HOME"); state.starts_with('/')) {
    return state + "/nbdkit-bcache";
  }
  const std::string home = home_directory();
  return home.empty() ? "" : home + "/.local/state/nbdkit-bcache";
}

std::string notes_in(const std::string& directory) { return directory + "/notes"; }

bool may_access(const std::string& path, int how) {
  return faccessat(AT_FDCWD, path.c_str(), how, AT_EACCESS) == 0;
}

// Whether notes could be written in this directory, once it has been created.
bool can_hold_notes(std::string directory) {
  if (!directory.starts_with('/')) return false;
  if (!may_access(notes_in(directory), R_OK | W_OK) && errno != ENOENT) return false;
  for (struct stat facts{}; !directory.empty() && lstat(directory.c_str(), &facts) != 0;) {
    directory.erase(directory.rfind('/'));
  }
  return may_access(directory + "/", R_OK | W_OK | X_OK);
}

enum class Privacy { kMissing, kPrivate, kExposed };

// Anyone can take a name in /var/tmp first, and could then forge or remove the notes under it.
Privacy privacy_of(const std::string& directory, uid_t user) {
  struct stat facts {};
  if (lstat(directory.c_str(), &facts) != 0) return Privacy::kMissing;
  const bool is_private =
      S_ISDIR(facts.st_mode) && facts.st_uid == user && (facts.st_mode & (S_IWGRP | S_IWOTH)) == 0;
  return is_private ? Privacy::kPrivate : Privacy::kExposed;
}

std::string not_private(const std::string& directory) {
  return printable(directory) + " is not a directory that only this user can write";
}

}  // namespace

StateDirectory StateDirectory::by_default() {
  if (const std::string chosen = environment("BCACHE_STATE_DIR"); !chosen.empty()) {
    return {absolute_path(chosen)};
  }
  return choose(usual_state_directory(), fmt::format("/var/tmp/nbdkit-bcache-{}", geteuid()));
}

StateDirectory StateDirectory::choose(const std::string& usual, const std::string& fallback) {
  const std::string advice = "; set BCACHE_STATE_DIR to a directory that this user can write";
  if (privacy_of(fallback, geteuid()) == Privacy::kExposed) {
    return {.path = usual, .advice = ", and " + not_private(fallback) + advice};
  }
  struct stat notes {};
  const bool has_notes = stat(notes_in(fallback).c_str(), &notes) == 0 && notes.st_size > 0;
  if (has_notes || (!can_hold_notes(usual) && can_hold_notes(fallback))) {
    return {.path = fallback, .instead_of = usual, .advice = advice};
  }
  return {.path = usual, .advice = advice};
}

std::string StateDirectory::notes_path() const { return notes_in(path); }

std::string StateDirectory::fallback_notice() const {
  if (!instead_of) return {};
  const std::string& usual = *instead_of;
  const std::string reason =
      usual.empty()           ? "this user has no home directory for ~/.local/state/nbdkit-bcache"
      : can_hold_notes(usual) ? "some remain from when " + printable(usual) + " was not writable"
                              : printable(usual) + " cannot be written";
  return fmt::format(
      "keeping notes in {}, because {}; set BCACHE_STATE_DIR to choose a directory that the system "
      "never cleans",
      printable(path), reason);
}

Result<bool> StateDirectory::admit(uid_t user, bool to_create) const {
  if (path.empty()) {
    if (!to_create) return false;
    return Error{ENOENT, "this user has no home directory for notes"};
  }
  if (!instead_of) return true;
  if (to_create && privacy_of(path, user) == Privacy::kMissing) {
    if (mkdir(path.c_str(), 0700) != 0 && errno != EEXIST) return file_error("creating", path);
    TRY(sync_parent_directory(path));
  }
  const Privacy privacy = privacy_of(path, user);
  if (privacy == Privacy::kMissing && !to_create) return false;
  if (privacy != Privacy::kPrivate) return Error{EACCES, not_private(path)};
  return true;
}

Status StateDirectory::create() const {
  for (size_t slash = 0; slash != std::string::npos;) {
    slash = path.find('/', slash + 1);
    const std::string prefix = path.substr(0, slash);
    if (mkdir(prefix.c_str(), 0755) == 0) {
      TRY(sync_parent_directory(prefix));
    } else if (errno != EEXIST) {
      return file_error("creating", prefix);
    }
  }
  return {};
}

}  // namespace bcache
