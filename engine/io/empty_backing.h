#pragma once

#include "engine/io/backing.h"

namespace bcache {

// What a thin volume has behind it: one hole, which stays one. All its data is dirty for ever.
class EmptyBacking final : public Backing {
 public:
  explicit EmptyBacking(ByteCount size) : size_(size) {}

  BackingInfo info() const override {
    return {.size = size_, .can_trim = true, .can_report_holes = true};
  }
  Status read(ByteCount /*offset*/, Bytes data, Urgency /*urgency*/) override {
    fill_zero(data);
    return {};
  }
  Status write(ByteCount /*offset*/, ConstBytes /*data*/, Urgency /*urgency*/) override {
    return Error{EIO, "a thin volume cannot be written without its cache"};
  }
  Status zero(ByteRange /*range*/, ZeroFlags /*flags*/, Urgency /*urgency*/) override { return {}; }
  Status trim(ByteRange /*range*/, Urgency /*urgency*/) override { return {}; }
  Status flush() override { return {}; }
  Result<std::vector<Allocation>> block_status(StatusQuery query, Urgency /*urgency*/) override {
    return std::vector<Allocation>{{query.range, true, true}};
  }

 private:
  const ByteCount size_;
};

}  // namespace bcache
