#pragma once

#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <string>

#include "engine/base/result.h"

namespace bcache {

// A directory that goes with its owner.
class TemporaryDirectory {
 public:
  TemporaryDirectory() : path_(std::filesystem::temp_directory_path() / "bcache-test-XXXXXX") {
    INVARIANT(mkdtemp(path_.data()) != nullptr);
  }
  TemporaryDirectory(const TemporaryDirectory&) = delete;
  TemporaryDirectory& operator=(const TemporaryDirectory&) = delete;
  ~TemporaryDirectory() {
    std::error_code ignored;
    std::filesystem::remove_all(path_, ignored);
  }

  const std::string& path() const { return path_; }
  std::string operator/(const std::string& name) const { return path_ + "/" + name; }

  // Makes a sparse file, and returns its path.
  std::string file(const std::string& name, uint64_t size = 0) const {
    std::ofstream(*this / name).close();
    std::filesystem::resize_file(*this / name, size);
    return *this / name;
  }

 private:
  std::string path_;
};

}  // namespace bcache
