#include "engine/io/file_note_store.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <pwd.h>
#include <sys/file.h>

#include <charconv>
#include <cstdlib>
#include <map>

#include "engine/base/checksum.h"
#include "engine/base/text.h"

namespace bcache {
namespace {

constexpr off_t kLargestLog = 256 << 20;

// A line is "<name> =<content in hex> <checksum>" for a put, "<name> - <checksum>" for a removal.
// Each has a newline at both ends, so that a torn one cannot spoil the next.
std::string make_line(const std::string& change) {
  const ConstBytes bytes(reinterpret_cast<const uint8_t*>(change.data()), change.size());
  return fmt::format("\n{} {:016x}\n", change, crc64(0, bytes));
}

std::string to_hex(ConstBytes content) {
  std::string hex;
  for (const uint8_t byte : content) hex += fmt::format("{:02x}", byte);
  return hex;
}

ByteVector from_hex(std::string_view hex) {
  ByteVector content(hex.size() / 2);
  for (size_t i = 0; i < content.size(); ++i) {
    std::from_chars(hex.data() + 2 * i, hex.data() + 2 * i + 2, content[i], 16);
  }
  return content;
}

using Notes = NoteStore::Notes;

Result<Notes> read_notes(const FileDescriptor& file, const std::string& path) {
  Notes notes;
  if (!file) return notes;
  const Result<std::string> log = read_whole_file(file, path);
  TRY(log);
  for (size_t begin = 0, end = 0; begin < log->size(); begin = end + 1) {
    end = std::min(log->find('\n', begin), log->size());
    const std::string line = log->substr(begin, end - begin);
    const std::string change = line.substr(0, line.rfind(' '));
    const size_t space = change.find(' ');
    if (space == std::string::npos || make_line(change) != "\n" + line + "\n") continue;
    if (change[space + 1] == '=') {
      notes[change.substr(0, space)] = from_hex(std::string_view(change).substr(space + 2));
    } else {
      notes.erase(change.substr(0, space));
    }
  }
  return notes;
}

Status sync(const FileDescriptor& file, const std::string& path) {
  if (fdatasync(file.get()) != 0) return file_error("syncing", path);
  return {};
}

Status append(const FileDescriptor& file, const std::string& path, const std::string& change) {
  const std::string line = make_line(change);
  errno = ENOSPC;  // What a short write means.
  if (write(file.get(), line.data(), line.size()) != std::ssize(line)) {
    return file_error("writing", path);
  }
  return sync(file, path);
}

Status make_directories(const std::string& path) {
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

// Keeps other processes' changes out of a scope. Where there are no locks, appends are still safe.
class FileLock {
 public:
  explicit FileLock(const FileDescriptor& file) : fd_(file.get()) {
    while (flock(fd_, LOCK_EX) != 0 && errno == EINTR) {
    }
  }
  FileLock(const FileLock&) = delete;
  FileLock& operator=(const FileLock&) = delete;
  ~FileLock() { flock(fd_, LOCK_UN); }

 private:
  const int fd_;
};

std::string environment(const char* name) {
  const char* value = secure_getenv(name);
  return value != nullptr ? value : "";
}

std::string home_directory() {
  if (std::string home = environment("HOME"); home.starts_with('/')) return home;
  const passwd* user = getpwuid(geteuid());
  return user != nullptr ? user->pw_dir : "";
}

}  // namespace

std::string default_state_directory() {
  if (const std::string chosen = environment("BCACHE_STATE_DIR"); !chosen.empty()) {
    return absolute_path(chosen);
  }
  if (geteuid() == 0) return "/var/lib/nbdkit-bcache";
  if (const std::string state = environment("XDG_STATE_HOME"); state.starts_with('/')) {
    return state + "/nbdkit-bcache";
  }
  const std::string home = home_directory();
  return home.empty() ? "" : home + "/.local/state/nbdkit-bcache";
}

FileNoteStore::FileNoteStore(const std::string& directory)
    : directory_(directory), path_(directory + "/notes") {}

Result<FileDescriptor> FileNoteStore::open_file(Intent intent) const {
  const bool create = intent == Intent::kCreate;
  if (directory_.empty()) {
    if (!create) return FileDescriptor();
    return Error{ENOENT, "this user has no home directory for notes; set BCACHE_STATE_DIR"};
  }
  const int flags =
      (intent == Intent::kRead ? O_RDONLY : O_RDWR | O_APPEND) | O_CLOEXEC | O_NONBLOCK;
  FileDescriptor file(open(path_.c_str(), flags));
  // A cache can name the directory, so what is there may be anything.
  if (struct stat facts{}; file && (fstat(file.get(), &facts) != 0 || !S_ISREG(facts.st_mode) ||
                                    facts.st_size > kLargestLog)) {
    return Error{EINVAL, printable(path_) + " is not a file of notes"};
  }
  if (file) return file;
  if (held_ && errno != ENOENT) return FileDescriptor(fcntl(held_.get(), F_DUPFD_CLOEXEC, 0));
  if (errno != ENOENT && errno != ENOTDIR) return file_error("opening", path_);
  if (!create) return file;

  TRY(make_directories(directory_));
  file = FileDescriptor(open(path_.c_str(), flags | O_CREAT, 0600));
  if (!file) return file_error("creating", path_);
  TRY(sync_parent_directory(path_));
  return file;
}

Status FileNoteStore::hold_open() {
  const Lock lock(mutex_);
  Result<FileDescriptor> file = open_file(Intent::kCreate);
  TRY(file);
  held_ = std::move(*file);
  return {};
}

Result<Notes> FileNoteStore::list(const std::string& prefix) {
  const Lock lock(mutex_);
  const Result<FileDescriptor> file = open_file(Intent::kRead);
  TRY(file);
  Result<Notes> notes = read_notes(*file, path_);
  if (notes)
    std::erase_if(*notes, [&](const auto& note) { return !note.first.starts_with(prefix); });
  return notes;
}

Result<std::optional<ByteVector>> FileNoteStore::get(const std::string& name) {
  const Result<Notes> notes = list(name);
  TRY(notes);
  const auto note = notes->find(name);
  return note == notes->end() ? std::nullopt : std::optional(note->second);
}

Status FileNoteStore::put(const std::string& name, ConstBytes content) {
  const Lock lock(mutex_);
  const Result<FileDescriptor> file = open_file(Intent::kCreate);
  TRY(file);
  const FileLock exclusive(*file);
  return append(*file, path_, name + " =" + to_hex(content));
}

Status FileNoteStore::remove(const std::string& name) {
  const Lock lock(mutex_);
  const Result<FileDescriptor> file = open_file(Intent::kChange);
  if (!file || !*file) return file.status();
  const FileLock exclusive(*file);
  const Result<Notes> notes = read_notes(*file, path_);
  if (!notes || !notes->contains(name)) return notes.status();
  if (notes->size() > 1) return append(*file, path_, name + " -");
  if (ftruncate(file->get(), 0) != 0) return file_error("emptying", path_);
  return sync(*file, path_);
}

}  // namespace bcache
