#pragma once

#include <memory>

#include "engine/io/backing.h"
#include "engine/io/file.h"

namespace bcache {

// A file or a block device, to look at a backing before its plugin can be asked. It takes no
// changes.
class ReadableFile final : public Backing {
 public:
  static Result<std::shared_ptr<Backing>> open(const std::string& path);
  ReadableFile(std::string path, FileDescriptor file, ByteCount size)
      : path_(std::move(path)), file_(std::move(file)), size_(size) {}

  BackingInfo info() const override { return {.size = size_}; }
  Status read(ByteCount offset, Bytes data, Urgency urgency) override;
  Status write(ByteCount /*offset*/, ConstBytes /*data*/, Urgency /*urgency*/) override {
    return refusal();
  }
  Status zero(ByteRange /*range*/, ZeroFlags /*flags*/, Urgency /*urgency*/) override {
    return refusal();
  }
  Status trim(ByteRange /*range*/) override { return refusal(); }
  Status flush() override { return {}; }
  Result<std::vector<Allocation>> block_status(ByteRange range, Urgency /*urgency*/) override {
    return std::vector<Allocation>{{range}};
  }

 private:
  static Error refusal() { return {EROFS, "the file is open only for reading"}; }

  const std::string path_;
  const FileDescriptor file_;
  const ByteCount size_;
};

}  // namespace bcache
