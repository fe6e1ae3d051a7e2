#pragma once

#include "engine/channel/channel.h"

namespace bcache {

// A channel as a backing.
class Channel::View final : public Backing {
 public:
  // A verifier's reaches connections that are not verified, or `only` that one.
  View(std::shared_ptr<Channel> channel, bool is_verifiers, SlotPointer only = {})
      : channel_(std::move(channel)), is_verifiers_(is_verifiers), only_(std::move(only)) {}

  void end_verification() { is_verifiers_ = false; }

  BackingInfo info() const override { return channel_->info(); }
  BackingHealth health() override { return channel_->health(); }
  Status read(ByteCount offset, Bytes data, Urgency urgency) override {
    return submit({Op::kRead, ByteRange::at(offset, size_of(data)), urgency, data});
  }
  Status write(ByteCount offset, ConstBytes data, Urgency urgency) override {
    return submit({Op::kWrite, ByteRange::at(offset, size_of(data)), urgency, {}, data});
  }
  Status zero(ByteRange range, ZeroFlags flags, Urgency urgency) override {
    return submit({.op = Op::kZero, .range = range, .urgency = urgency, .flags = flags});
  }
  Status trim(ByteRange range, Urgency urgency) override {
    return submit({Op::kTrim, range, urgency});
  }
  Status flush() override { return channel_->flush({is_verifiers_, only_}); }
  Result<std::vector<Allocation>> block_status(StatusQuery query, Urgency urgency) override {
    Request request{Op::kStatus, query.range, urgency};
    request.first_run_only = query.first_run_only;
    TRY(channel_->submit(request, {is_verifiers_, only_}));
    return std::move(request.runs);
  }

 private:
  using Op = Request::Op;

  Status submit(Request request) { return channel_->submit(request, {is_verifiers_, only_}); }

  const std::shared_ptr<Channel> channel_;
  std::atomic<bool> is_verifiers_;
  const SlotPointer only_;
};

}  // namespace bcache
