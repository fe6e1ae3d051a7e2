// Small tools for the host's files.
#pragma once

#include <sys/stat.h>
#include <unistd.h>

#include <string>
#include <utility>

#include "engine/base/result.h"

namespace bcache {

// Owns a file descriptor; false when it holds none.
class FileDescriptor {
 public:
  FileDescriptor() = default;
  explicit FileDescriptor(int fd) : fd_(fd) {}
  FileDescriptor(FileDescriptor&& other) noexcept : fd_(std::exchange(other.fd_, -1)) {}
  FileDescriptor& operator=(FileDescriptor&& other) noexcept {
    std::swap(fd_, other.fd_);
    return *this;
  }
  ~FileDescriptor() {
    if (fd_ >= 0) close(fd_);
  }

  explicit operator bool() const { return fd_ >= 0; }
  int get() const { return fd_; }

 private:
  int fd_ = -1;
};

// "<doing> <path>: <the text of errno>".
Error file_error(std::string_view doing, const std::string& path);

// All of an open file, from its start.
Result<std::string> read_whole_file(const FileDescriptor& file, const std::string& path);
// All of a file in /proc or /sys, without the last newline. Empty if it cannot be read.
std::string read_kernel_file(const std::string& path);

// `path` as seen from the working directory now, which a daemon is about to leave.
std::string absolute_path(const std::string& path);
// The same with links, "." and ".." resolved, if it exists.
std::string canonical_path(const std::string& path);

// Makes the directory entry of `path` durable.
Status sync_parent_directory(const std::string& path);

// Whether both are one regular file or one block device, whatever their names.
bool same_file(const struct stat& one, const struct stat& other);

}  // namespace bcache
