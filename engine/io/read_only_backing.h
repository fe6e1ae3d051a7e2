// Ways to look at a backing beside the one that serves it.
#pragma once

#include "engine/io/backing.h"

namespace bcache {

// Takes one read at a time, and no changes.
class ReadOnlyBacking : public Backing {
 public:
  using Read = std::function<Status(ByteCount offset, Bytes data)>;

  ReadOnlyBacking(const BackingInfo& info, Read read,
                  Error refusal = {EROFS, "the backing is open only for reading"})
      : info_(info), read_(std::move(read)), refusal_(std::move(refusal)) {
    info_.parallelism = 1;
    info_.can_trim = info_.can_report_holes = false;
  }

  BackingInfo info() const override { return info_; }
  Status read(ByteCount offset, Bytes data, Urgency /*urgency*/) override {
    return read_(offset, data);
  }
  Status write(ByteCount /*offset*/, ConstBytes /*data*/, Urgency /*urgency*/) override {
    return refusal_;
  }
  Status zero(ByteRange /*range*/, ZeroFlags /*flags*/, Urgency /*urgency*/) override {
    return refusal_;
  }
  Status trim(ByteRange /*range*/, Urgency /*urgency*/) override { return refusal_; }
  Status flush() override { return {}; }
  Result<std::vector<Allocation>> block_status(StatusQuery query, Urgency /*urgency*/) override {
    return std::vector<Allocation>{{query.range}};
  }

 private:
  BackingInfo info_;
  const Read read_;
  const Error refusal_;
};

// A file or a block device, before its plugin can be asked.
Result<std::shared_ptr<Backing>> open_file_to_read(const std::string& path);

}  // namespace bcache
