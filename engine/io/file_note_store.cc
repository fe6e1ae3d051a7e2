#include "engine/io/file_note_store.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/file.h>

#include <charconv>
#include <map>
#include <set>

#include "engine/base/checksum.h"
#include "engine/base/text.h"

namespace bcache {
namespace {

constexpr off_t kLargestLog = 256 << 20;
// The log is compacted when it exceeds twice the size of its notes by this much.
constexpr size_t kLogSlack = 16 << 10;
// A note in the usual directory that cannot be removed is cancelled by a copy in the fallback,
// which has this in front of its name. No other name has it.
constexpr char kCancelled = '~';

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

std::string put_line(const std::string& name, ConstBytes content) {
  return make_line(name + " =" + to_hex(content));
}

std::string removal_line(const std::string& name) { return make_line(name + " -"); }

struct Log {
  Notes notes;
  std::set<std::string> removed;  // Names that have lines, but no note.
  size_t size = 0;
};

Result<Log> read_log(const FileDescriptor& file, const std::string& path) {
  const Result<std::string> text = read_whole_file(file, path);
  TRY(text);
  Log log;
  log.size = text->size();
  for (size_t begin = 0, end = 0; begin < log.size; begin = end + 1) {
    end = std::min(text->find('\n', begin), log.size);
    const std::string line = text->substr(begin, end - begin);
    const std::string change = line.substr(0, line.rfind(' '));
    const size_t space = change.find(' ');
    if (space == std::string::npos || make_line(change) != "\n" + line + "\n") continue;
    const std::string name = change.substr(0, space);
    if (change[space + 1] == '=') {
      log.notes[name] = from_hex(std::string_view(change).substr(space + 2));
      log.removed.erase(name);
    } else {
      log.notes.erase(name);
      log.removed.insert(name);
    }
  }
  return log;
}

Status sync(const FileDescriptor& file, const std::string& path) {
  if (fdatasync(file.get()) != 0) return file_error("syncing", path);
  return {};
}

Status append(const FileDescriptor& file, const std::string& path, const std::string& lines) {
  errno = ENOSPC;  // What a short write means.
  if (write(file.get(), lines.data(), lines.size()) != std::ssize(lines)) {
    return file_error("writing", path);
  }
  return sync(file, path);
}

Status overwrite_head(const FileDescriptor& file, const std::string& path,
                      const std::string& lines) {
  // Under O_APPEND even pwrite appends.
  const int flags = fcntl(file.get(), F_GETFL);
  if (flags < 0 || fcntl(file.get(), F_SETFL, flags & ~O_APPEND) != 0) {
    return file_error("rewriting", path);
  }
  errno = ENOSPC;
  const bool written = pwrite(file.get(), lines.data(), lines.size(), 0) == std::ssize(lines);
  const Status status = written ? sync(file, path) : file_error("rewriting", path);
  return fcntl(file.get(), F_SETFL, flags) == 0 ? status : file_error("rewriting", path);
}

Status cut(const FileDescriptor& file, const std::string& path, size_t size) {
  if (ftruncate(file.get(), static_cast<off_t>(size)) != 0) return file_error("truncating", path);
  return sync(file, path);
}

// The log reads the same wherever this is interrupted. Every name is first restated at the end,
// which overrules whatever a torn overwrite leaves at the head. Needs the exclusive lock.
Status compact_if_long(const FileDescriptor& file, const std::string& path) {
  const Result<Log> log = read_log(file, path);
  TRY(log);
  std::string live;
  for (const auto& [name, content] : log->notes) live += put_line(name, content);
  if (log->size <= 2 * live.size() + kLogSlack) return {};
  std::string restated = live;
  for (const std::string& name : log->removed) restated += removal_line(name);
  TRY(append(file, path, restated));
  TRY(overwrite_head(file, path, live));
  return cut(file, path, live.size());
}

// Keeps other processes' changes out of a scope. False where the filesystem has no locks.
class FileLock {
 public:
  FileLock(const FileDescriptor& file, int kind) : fd_(file.get()) {
    do {
      held_ = flock(fd_, kind) == 0;
    } while (!held_ && errno == EINTR);
  }
  FileLock(const FileLock&) = delete;
  FileLock& operator=(const FileLock&) = delete;
  ~FileLock() { flock(fd_, LOCK_UN); }

  explicit operator bool() const { return held_; }

 private:
  const int fd_;
  bool held_ = false;
};

Status record_change(const FileDescriptor& file, const std::string& path, const FileLock& lock,
                     const std::string& line) {
  TRY(append(file, path, line));
  // Only appends are safe without a lock. A compaction that fails is tried again at the next
  // change.
  if (lock) compact_if_long(file, path).ignore();
  return {};
}

}  // namespace

FileNoteStore::FileNoteStore() : FileNoteStore(StateDirectory::by_default()) {}

FileNoteStore::FileNoteStore(const std::string& directory)
    : FileNoteStore(StateDirectory{directory}) {}

FileNoteStore::FileNoteStore(const std::string& usual, const std::string& fallback)
    : FileNoteStore(StateDirectory::choose(usual, fallback)) {}

FileNoteStore::FileNoteStore(StateDirectory directory)
    : directory_(std::move(directory)),
      path_(directory_.notes_path()),
      usual_(directory_.instead_of ? std::make_unique<FileNoteStore>(*directory_.instead_of)
                                   : nullptr) {}

Result<FileDescriptor> FileNoteStore::open_file(Intent intent) const {
  Result<FileDescriptor> file = try_open_file(intent);
  if (file) return file;
  return Error{file.error().code, file.error().message + directory_.advice};
}

Result<FileDescriptor> FileNoteStore::try_open_file(Intent intent) const {
  const bool create = intent == Intent::kCreate;
  const Result<bool> may_exist = directory_.admit(user_, create);
  TRY(may_exist);
  if (!*may_exist) return FileDescriptor();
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

  TRY(directory_.create());
  file = FileDescriptor(open(path_.c_str(), flags | O_CREAT, 0600));
  if (!file) return file_error("creating", path_);
  TRY(sync_parent_directory(path_));
  return file;
}

Status FileNoteStore::hold(Intent intent) {
  const Lock lock(mutex_);
  Result<FileDescriptor> file = open_file(intent);
  TRY(file);
  held_ = std::move(*file);
  return {};
}

Status FileNoteStore::hold_open() {
  TRY(hold(Intent::kCreate));
  if (!usual_) return {};
  // The usual directory may well be out of reach, and then there is nothing to hold.
  if (!usual_->hold(Intent::kChange)) usual_->hold(Intent::kRead).ignore();
  finish_removals().ignore();  // The notes stay cancelled.
  return {};
}

// Removes cancelled notes from the usual directory, so that the fallback can become empty.
Status FileNoteStore::finish_removals() {
  const Result<Notes> own = own_notes();
  TRY(own);
  const Result<Notes> usual = usual_notes();
  TRY(usual);
  for (const auto& [name, content] : *usual) {
    const auto copy = own->find(kCancelled + name);
    if (copy == own->end()) continue;
    if (copy->second == content) TRY(usual_->remove(name));
    TRY(remove_own(copy->first));
  }
  return {};
}

Result<Notes> FileNoteStore::own_notes() {
  const Lock lock(mutex_);
  const Result<FileDescriptor> file = open_file(Intent::kRead);
  TRY(file);
  if (!*file) return Notes();
  const FileLock against_compaction(*file, LOCK_SH);
  Result<Log> log = read_log(*file, path_);
  TRY(log);
  return std::move(log->notes);
}

Result<Notes> FileNoteStore::usual_notes() {
  if (!usual_) return Notes();
  Result<Notes> notes = usual_->own_notes();
  if (notes) return notes;
  const int code = notes.error().code;
  return code == EACCES || code == EPERM || code == ELOOP ? Notes() : notes;
}

Result<Notes> FileNoteStore::list(const std::string& prefix) {
  Result<Notes> notes = own_notes();
  // A directory that this user may not even enter is another's. The server says so when it starts.
  if (!notes && notes.error().code == EACCES && access(path_.c_str(), F_OK) != 0) notes = Notes();
  TRY(notes);
  const Result<Notes> usual = usual_notes();
  TRY(usual);
  for (const auto& [name, content] : *usual) {
    const auto copy = notes->find(kCancelled + name);
    if (copy == notes->end() || copy->second != content) notes->try_emplace(name, content);
  }
  std::erase_if(*notes, [&](const auto& note) {
    return note.first.starts_with(kCancelled) || !note.first.starts_with(prefix);
  });
  return notes;
}

Result<std::optional<ByteVector>> FileNoteStore::get(const std::string& name) {
  const Result<Notes> notes = list(name);
  TRY(notes);
  const auto note = notes->find(name);
  return note == notes->end() ? std::nullopt : std::optional(note->second);
}

uint32_t FileNoteStore::boot() const {
  const std::string id = read_kernel_file("/proc/sys/kernel/random/boot_id");
  return crc32c(0, ByteVector(id.begin(), id.end())) | 1;
}

Result<std::optional<ByteVector>> FileNoteStore::get_at(const std::string& location,
                                                        const std::string& name) {
  if (!usual_ || location != usual_->location()) return FileNoteStore(location).get(name);
  // The caller knows that notes were kept there, so being unable to read them is an error.
  TRY(usual_->own_notes());
  return get(name);
}

Status FileNoteStore::put(const std::string& name, ConstBytes content) {
  const Lock lock(mutex_);
  const Result<FileDescriptor> file = open_file(Intent::kCreate);
  TRY(file);
  const FileLock exclusive(*file, LOCK_EX);
  return record_change(*file, path_, exclusive, put_line(name, content));
}

Status FileNoteStore::remove(const std::string& name) {
  // The usual directory's note goes first, or a crash could bring its older content back.
  const Result<Notes> usual = usual_notes();
  TRY(usual);
  if (const auto note = usual->find(name); note != usual->end() && !usual_->remove(name)) {
    TRY(put(kCancelled + name, note->second));
  }
  return remove_own(name);
}

Status FileNoteStore::remove_own(const std::string& name) {
  const Lock lock(mutex_);
  const Result<FileDescriptor> file = open_file(Intent::kChange);
  if (!file || !*file) return file.status();
  const FileLock exclusive(*file, LOCK_EX);
  const Result<Log> log = read_log(*file, path_);
  if (!log || !log->notes.contains(name)) return log.status();
  if (log->notes.size() == 1) return cut(*file, path_, 0);
  return record_change(*file, path_, exclusive, removal_line(name));
}

}  // namespace bcache
