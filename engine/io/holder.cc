#include "engine/io/holder.h"

#include <dirent.h>
#include <fcntl.h>

#include <algorithm>
#include <cstdlib>
#include <memory>
#include <vector>

#include "engine/io/file.h"
#include "engine/io/storage.h"

// /proc/locks would be quicker, but it names the process that took the lock, and a daemon's has
// exited. The lock belongs to an open file, so the holders are the processes that have that open.

namespace bcache {
namespace {

struct CloseDirectory {
  void operator()(DIR* directory) const { closedir(directory); }
};

std::vector<std::string> numbered_entries(const std::string& path) {
  std::vector<std::string> names;
  const std::unique_ptr<DIR, CloseDirectory> directory(opendir(path.c_str()));
  if (!directory) return names;
  while (const dirent* entry = readdir(directory.get())) {
    if (entry->d_name[0] >= '0' && entry->d_name[0] <= '9') names.emplace_back(entry->d_name);
  }
  return names;
}

bool is_open_direct(const std::string& fdinfo) {
  constexpr std::string_view kField = "\nflags:";
  const size_t field = fdinfo.find(kField);
  return field != std::string::npos &&
         (std::strtoul(&fdinfo[field + kField.size()], nullptr, 8) & O_DIRECT) != 0;
}

bool holds_lock(const std::string& process, const struct stat& wanted, const Storage& storage) {
  return std::ranges::any_of(numbered_entries(process + "/fdinfo"), [&](const std::string& fd) {
    // The lock is looked at first, since a stat could hang on somebody's dead network mount.
    const std::string info = read_kernel_file(process + "/fdinfo/" + fd);
    const size_t lock = info.find(" FLOCK ");
    if (lock == std::string::npos) return false;
    // A cache shares its lock on a block device with udev, which does not use O_DIRECT.
    if (info.find(" WRITE ", lock) == std::string::npos && !is_open_direct(info)) return false;
    const std::string path = process + "/fd/" + fd;
    struct stat found {};
    if (stat(path.c_str(), &found) != 0) return false;
    if (same_file(found, wanted)) return true;
    // Tools lock a whole disk to keep udev off while they work on any one partition. Unlike them,
    // a cache always opens a block device with O_DIRECT.
    if (S_ISBLK(found.st_mode) && !is_open_direct(info)) return false;
    const std::optional<Storage> locked = Storage::of(path);
    return locked && locked->overlaps(storage);
  });
}

pid_t to_pid(const char* digits) { return static_cast<pid_t>(std::strtol(digits, nullptr, 10)); }

pid_t parent_of(const std::string& process) {
  constexpr std::string_view kField = "\nPPid:";
  const std::string status = read_kernel_file(process + "/status");
  const size_t field = status.find(kField);
  return field == std::string::npos ? 0 : to_pid(&status[field + kField.size()]);
}

}  // namespace

std::optional<Holder> find_holder(const std::string& path) {
  struct stat wanted {};
  const std::optional<Storage> storage = Storage::of(path);
  if (!storage || stat(path.c_str(), &wanted) != 0) return std::nullopt;
  std::optional<Holder> holder;
  for (const std::string& pid : numbered_entries("/proc")) {
    const std::string process = "/proc/" + pid;
    if (!holds_lock(process, wanted, *storage)) continue;
    // Under `nbdkit --run` a parent and its child share the lock, and the child is the server.
    if (holder && parent_of(process) != holder->pid) continue;
    holder = Holder{to_pid(pid.c_str()), read_kernel_file(process + "/comm")};
  }
  return holder;
}

}  // namespace bcache
