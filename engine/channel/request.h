// A request to a backing, in a form that can be sent again, and can outlast its caller.
#pragma once

#include "engine/channel/calls.h"

namespace bcache {

struct Request {
  enum class Op { kRead, kWrite, kZero, kTrim, kFlush, kStatus };

  Op op = Op::kRead;
  ByteRange range;
  Urgency urgency = Urgency::kClient;
  Bytes into = {};       // For a read.
  ConstBytes from = {};  // For a write.
  ZeroFlags flags = {};
  bool first_run_only = false;
  std::vector<Allocation> runs = {};  // What block status has answered.
  AlignedBuffer buffer = {};          // Of a copy.

  Call::Kind kind() const {
    if (op == Op::kRead || op == Op::kStatus) return Call::Kind::kRead;
    return op == Op::kFlush ? Call::Kind::kFlush : Call::Kind::kChange;
  }
  ByteCount bytes() const { return size_of(into) + size_of(from); }

  Status send_to(Backing& disk) {
    if (op == Op::kRead) return disk.read(range.begin, into, urgency);
    if (op == Op::kWrite) return disk.write(range.begin, from, urgency);
    if (op == Op::kZero) return disk.zero(range, flags, urgency);
    if (op == Op::kTrim) return disk.trim(range, urgency);
    if (op == Op::kFlush) return disk.flush();
    Result<std::vector<Allocation>> answer = disk.block_status({range, first_run_only}, urgency);
    if (answer) runs = std::move(*answer);
    return answer.status();
  }

  // With a buffer of its own.
  std::shared_ptr<Request> copy() const {
    auto copy =
        std::make_shared<Request>(Request{op, range, urgency, {}, {}, flags, first_run_only});
    if (!bytes()) return copy;
    copy->buffer = AlignedBuffer(bytes());
    if (op == Op::kRead) copy->into = copy->buffer.bytes();
    if (op == Op::kWrite) copy->from = copy->buffer.bytes();
    if (op == Op::kWrite) copy_bytes(copy->buffer.bytes(), from);
    return copy;
  }
  void take_answer(Request& copy) {
    if (op == Op::kRead) copy_bytes(into, copy.into);
    runs = std::move(copy.runs);
  }

  bool repeats(const Request& other) const {
    return op == other.op && range == other.range && flags.may_trim == other.flags.may_trim &&
           std::ranges::equal(from, other.from);
  }
};

}  // namespace bcache
