#pragma once

#include "engine/io/backing.h"

namespace bcache {

// What a volume has behind it while it is served offline. It never answers: the real backing is
// attached in its place, once that has been reached and judged.
class AbsentBacking final : public Backing {
 public:
  // `outage` tells for how long the real one has been out of reach.
  AbsentBacking(ByteCount size, std::function<Duration()> outage)
      : size_(size), outage_(std::move(outage)) {}

  static Error refusal() {
    return {kUnreachable, "the request needs the backing, which has not been reached yet"};
  }

  BackingInfo info() const override { return {.size = size_, .is_absent = true}; }
  Status read(ByteCount /*offset*/, Bytes /*data*/, Urgency /*urgency*/) override {
    return refusal();
  }
  Status write(ByteCount /*offset*/, ConstBytes /*data*/, Urgency /*urgency*/) override {
    return refusal();
  }
  Status zero(ByteRange /*range*/, ZeroFlags /*flags*/, Urgency /*urgency*/) override {
    return refusal();
  }
  Status trim(ByteRange /*range*/, Urgency /*urgency*/) override { return refusal(); }
  Status flush() override { return refusal(); }
  Result<std::vector<Allocation>> block_status(StatusQuery /*query*/,
                                               Urgency /*urgency*/) override {
    return refusal();
  }
  BackingHealth health() override { return {.outage = outage_(), .is_given_up = true}; }

 private:
  const ByteCount size_;
  const std::function<Duration()> outage_;
};

}  // namespace bcache
