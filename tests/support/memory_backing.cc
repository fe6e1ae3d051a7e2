#include "tests/support/memory_backing.h"

namespace bcache::sim {
namespace {

constexpr ByteCount kLongestWithoutData = 1_GiB;
// Fewer than were asked for, as real plugins may answer.
constexpr size_t kMostRuns = 4;

}  // namespace

void MemoryBacking::check(ByteRange range, ByteCount longest) const {
  INVARIANT(!range.empty() && range.end <= info_.size && range.length() <= longest);
  INVARIANT(!(range.begin % info_.minimum_block));
  INVARIANT(!(range.end % info_.minimum_block) || range.end == info_.size);
}

Status MemoryBacking::read(ByteCount offset, Bytes data, Urgency /*urgency*/) {
  check(ByteRange::at(offset, size_of(data)), info_.maximum_block);
  return disk_.read(offset, data);
}

Status MemoryBacking::write(ByteCount offset, ConstBytes data, Urgency urgency) {
  check(ByteRange::at(offset, size_of(data)), info_.maximum_block);
  return disk_.write(offset, data, urgency == Urgency::kBackground);
}

Status MemoryBacking::zero(ByteRange range, ZeroFlags flags, Urgency urgency) {
  check(range, kLongestWithoutData);
  if (flags.fast && !flags.may_trim) return Error::from_errno(ENOTSUP, "fast zero");
  return disk_.zero(Op::kZero, range, urgency == Urgency::kBackground);
}

Status MemoryBacking::trim(ByteRange range, Urgency /*urgency*/) {
  INVARIANT(info_.can_trim);
  check(range, kLongestWithoutData);
  return disk_.zero(Op::kTrim, range);
}

Result<std::vector<Allocation>> MemoryBacking::block_status(StatusQuery query,
                                                            Urgency /*urgency*/) {
  ByteRange range = query.range;
  check(range, kLongestWithoutData);
  if (!info_.can_report_holes) return std::vector<Allocation>{{.range = range}};
  std::vector<Allocation> runs;
  TRY(disk_.status(range, [&](const Medium& medium) {
    const Image& content = hides_unflushed_ ? medium.durable() : medium.visible();
    while (!range.empty() && runs.size() < (query.first_run_only ? 1 : kMostRuns)) {
      const bool hole = content.is_hole(range.begin);
      runs.push_back({{range.begin, content.end_of_run(range)}, hole, hole});
      range.begin = runs.back().range.end;
    }
  }));
  return runs;
}

}  // namespace bcache::sim
