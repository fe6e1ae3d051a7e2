#include "engine/io/shared_memory.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/file.h>
#include <sys/mman.h>

#include <filesystem>

#include "engine/io/file.h"
#include "engine/io/storage.h"

namespace bcache {
namespace {

constexpr std::string_view kSharedPrefix = "/dev/shm/nbdkit-bcache-";
// The file begins with the path of its cache and a name of the storage there, each ended by a 0.
constexpr ByteCount kPathArea = kBufferAlignment;

// Paths differ between containers that share /dev/shm, and are the same for different files.
std::string storage_name(const std::string& path) {
  const std::optional<Storage> storage = Storage::of(path);
  return storage ? fmt::format("{}+{}", storage->base_name(), storage->range.begin.value) : path;
}

struct StageOwner {
  std::string path;
  std::string storage;

  static StageOwner of(const FileDescriptor& file) {
    std::array<char, kPathArea.value + 2> head{};
    if (pread(file.get(), head.data(), kPathArea.value, 0) <= 0) return {};
    return {head.data(), &head.at(std::strlen(head.data()) + 1)};
  }
};

class SharedFile final : public SharedMemory {
 public:
  SharedFile(std::string path, FileDescriptor file, Bytes mapping, ByteCount length)
      : path_(std::move(path)), file_(std::move(file)), mapping_(mapping), length_(length) {}
  ~SharedFile() override { munmap(mapping_.data(), mapping_.size()); }

  Bytes bytes() const override { return slice(mapping_, kPathArea, length_ - kPathArea); }

  // Allocated at once, since touching a page that /dev/shm has no room for is a SIGBUS.
  Status resize(ByteCount size) override {
    const auto length = static_cast<off_t>((kPathArea + size).value);
    INVARIANT(kPathArea + size <= size_of(mapping_));
    if ((kPathArea + size < length_ ? ftruncate(file_.get(), length)
                                    : fallocate(file_.get(), 0, 0, length)) != 0) {
      return file_error("allocating", path_);
    }
    length_ = kPathArea + size;
    return {};
  }

  void keep() override { fchmod(file_.get(), S_ISVTX | 0600); }

  // After nbdkit's -u, root's file can only be emptied.
  void remove() override {
    if (unlink(path_.c_str()) != 0) resize(0_B).ignore();
  }

  bool is_for_another(const std::vector<std::string>& caches) const override {
    const StageOwner owner = StageOwner::of(file_);
    return storage_name(owner.path) == owner.storage &&
           std::ranges::count(caches, owner.storage, storage_name) == 0;
  }

 private:
  const std::string path_;
  const FileDescriptor file_;
  const Bytes mapping_;
  ByteCount length_;
};

// Its creator locks it exclusively. EWOULDBLOCK if a lock is in the way.
Result<FileDescriptor> hold_shared_file(const std::string& path, int lock, int flags = 0) {
  FileDescriptor file(open(path.c_str(), O_RDWR | O_CLOEXEC | O_NOFOLLOW | flags, 0600));
  if (!file || flock(file.get(), lock | LOCK_NB) != 0) return file_error("opening", path);
  return file;
}

Result<std::unique_ptr<SharedMemory>> map_shared_file(const std::string& path, FileDescriptor file,
                                                      ByteCount length, ByteCount capacity) {
  void* const start =
      mmap(nullptr, capacity.value, PROT_READ | PROT_WRITE, MAP_SHARED, file.get(), 0);
  if (start == MAP_FAILED) return file_error("mapping", path);
  return std::unique_ptr<SharedMemory>(std::make_unique<SharedFile>(
      path, std::move(file), Bytes(static_cast<uint8_t*>(start), capacity.value), length));
}

void remove_orphans(const std::string& storage) {
  std::error_code error;
  for (const auto& entry : std::filesystem::directory_iterator("/dev/shm", error)) {
    if (!entry.path().native().starts_with(kSharedPrefix)) continue;
    struct stat facts {};
    const FileDescriptor file(open(entry.path().c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
    const StageOwner owner = StageOwner::of(file);
    if (owner.path.empty() || fstat(file.get(), &facts) != 0) continue;
    const bool is_replaced = owner.storage == storage;
    const bool is_spent =
        (facts.st_mode & S_ISVTX) == 0 && access(owner.path.c_str(), F_OK) != 0 && errno == ENOENT;
    if ((is_replaced || is_spent) && hold_shared_file(entry.path(), LOCK_EX))
      unlink(entry.path().c_str());
  }
}

}  // namespace

Result<std::unique_ptr<SharedMemory>> create_shared_memory(const std::string& name,
                                                           ByteCount capacity,
                                                           const std::string& cache) {
  const std::string path = std::string(kSharedPrefix) + name;
  const std::string storage = storage_name(cache);
  const std::string owner = (canonical_path(cache) + '\0' + storage).substr(0, kPathArea.value - 1);
  remove_orphans(storage);
  unlink(path.c_str());
  Result<FileDescriptor> file = hold_shared_file(path, LOCK_EX, O_CREAT | O_EXCL);
  TRY(file);
  if (write(file->get(), owner.data(), owner.size()) != std::ssize(owner)) {
    const Error error = file_error("writing", path);
    unlink(path.c_str());
    return error;
  }
  return map_shared_file(path, std::move(*file), kPathArea, kPathArea + capacity);
}

Result<std::unique_ptr<SharedMemory>> find_shared_memory(const std::string& name, uint32_t user) {
  const std::string path = std::string(kSharedPrefix) + name;
  Result<FileDescriptor> file = hold_shared_file(path, LOCK_SH);
  if (!file && (file.error().code == ENOENT || file.error().code == EWOULDBLOCK))
    return std::unique_ptr<SharedMemory>();
  TRY(file);
  struct stat facts {};
  if (fstat(file->get(), &facts) != 0) return file_error("examining", path);
  if (facts.st_uid != user && facts.st_uid != 0 && facts.st_uid != geteuid())
    return Error{EPERM,
                 fmt::format("{} belongs to user {}, and not to {}", path, facts.st_uid, user)};
  const ByteCount length = std::max(kPathArea, ByteCount(facts.st_size));
  return map_shared_file(path, std::move(*file), length, length);
}

}  // namespace bcache
