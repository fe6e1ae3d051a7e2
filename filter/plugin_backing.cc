#include "filter/plugin_backing.h"

namespace bcache {
namespace {

using Effect = ContextPool::Effect;

// Where a plugin's zero falls back to writing, nbdkit 1.32 writes the first 64 MiB over and over.
constexpr ByteCount kLongestSlowZero = 64_MiB;
constexpr ByteCount kZeroBuffer = 1_MiB;
// Over a device with sectors this large, the file plugin of 1.32 names no block size, reads and
// writes anything, and refuses only an unaligned zero or trim.
constexpr ByteCount kLargestSector = 4_KiB;

bool is_refused_as_unaligned(const Status& status, ByteRange range) {
  return !status && status.error().code == EINVAL && range.narrow_to(kLargestSector) != range;
}

}  // namespace

Status PluginBacking::read(ByteCount offset, Bytes data, Urgency urgency) {
  return pool_.run(urgency, Effect::kNone,
                   [&](PluginContext& context) { return context.read(offset, data, urgency); });
}

Status PluginBacking::write(ByteCount offset, ConstBytes data, Urgency urgency) {
  return pool_.run(urgency, Effect::kChanges,
                   [&](PluginContext& context) { return context.write(offset, data, urgency); });
}

Status PluginBacking::zero(ByteRange range, ZeroFlags flags, Urgency urgency) {
  while (!range.empty()) {
    const ByteRange part = flags.fast ? range : range.first(kLongestSlowZero);
    Status status = zero_or_decline(part, flags, urgency);
    if (!status) {
      return status.error().code == ENOTSUP && !flags.fast ? write_zeroes(range, urgency) : status;
    }
    range.begin = part.end;
  }
  return {};
}

// ENOTSUP if it takes writes to do all of it.
Status PluginBacking::zero_or_decline(ByteRange range, ZeroFlags flags, Urgency urgency) {
  ByteRange zeroed = range;
  TRY(pool_.run(urgency, Effect::kChanges, [&](PluginContext& context) -> Status {
    Status status = context.zero(zeroed = range, flags, urgency);
    if (!is_refused_as_unaligned(status, range)) return status;
    zeroed = range.narrow_to(kLargestSector);
    if (!zeroed.empty()) status = context.zero(zeroed, flags, urgency);
    if (status || status.error().code != EINVAL) return status;
    return Error::from_errno(ENOTSUP, "zeroing a part of a sector");
  }));
  TRY(write_zeroes({range.begin, zeroed.begin}, urgency));
  return write_zeroes({zeroed.end, range.end}, urgency);
}

Status PluginBacking::write_zeroes(ByteRange range, Urgency urgency) {
  if (range.empty()) return {};
  const BackingInfo limits = info();
  const ByteCount step =
      std::min(std::max(kZeroBuffer, limits.preferred_block), limits.maximum_block);
  const ByteVector zeroes(std::min(step, range.length()).value);
  while (!range.empty()) {
    const ByteCount length = range.first(step - range.begin % step).length();
    TRY(write(range.begin, slice(ConstBytes(zeroes), 0_B, length), urgency));
    range.begin += length;
  }
  return {};
}

Status PluginBacking::trim(ByteRange range, Urgency urgency) {
  return pool_.run(urgency, Effect::kChanges, [&](PluginContext& context) {
    Status status = context.trim(range, urgency);
    if (!is_refused_as_unaligned(status, range)) return status;
    const ByteRange aligned = range.narrow_to(kLargestSector);
    return aligned.empty() ? Status() : context.trim(aligned, urgency);
  });
}

Status PluginBacking::flush() {
  Lock lock(flush_mutex_);
  const uint64_t ended_before = flushes_ended_;
  const uint64_t needed = flushes_begun_ + 1;
  while (flushes_ended_ < needed) {
    if (flushes_begun_ != flushes_ended_) {
      flush_ended_.wait(lock);
      continue;
    }
    ++flushes_begun_;
    lock.unlock();
    const Status status = or_out_of_memory([&] { return pool_.flush(); });
    lock.lock();
    ++flushes_ended_;
    if (!status) {
      failed_flush_ = flushes_ended_;
      flush_error_ = status.error();
    }
    flush_ended_.notify_all();
  }
  return failed_flush_ > ended_before ? Status(flush_error_) : Status();
}

Result<std::vector<Allocation>> PluginBacking::block_status(StatusQuery query, Urgency urgency) {
  Result<std::vector<Allocation>> runs = std::vector<Allocation>();
  TRY(pool_.run(urgency, Effect::kNone, [&](PluginContext& context) {
    runs = context.block_status(query, urgency);
    return runs.status();
  }));
  return runs;
}

}  // namespace bcache
