#include "filter/plugin_backing.h"

namespace bcache {
namespace {

using Effect = ContextPool::Effect;

// Where a plugin's zero falls back to writing, nbdkit 1.32 writes the first 64 MiB over and over.
constexpr ByteCount kLongestSlowZero = 64_MiB;
constexpr ByteCount kZeroBuffer = 1_MiB;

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
    Status status = pool_.run(urgency, Effect::kChanges, [&](PluginContext& context) {
      return context.zero(part, flags, urgency);
    });
    if (!status) {
      return status.error().code == ENOTSUP && !flags.fast ? write_zeroes(range, urgency) : status;
    }
    range.begin = part.end;
  }
  return {};
}

Status PluginBacking::write_zeroes(ByteRange range, Urgency urgency) {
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

Status PluginBacking::trim(ByteRange range) {
  return pool_.run(Urgency::kClient, Effect::kChanges,
                   [&](PluginContext& context) { return context.trim(range); });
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
    const Status status = pool_.flush();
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

Result<std::vector<Allocation>> PluginBacking::block_status(ByteRange range, Urgency urgency) {
  Result<std::vector<Allocation>> runs = std::vector<Allocation>();
  TRY(pool_.run(urgency, Effect::kNone, [&](PluginContext& context) {
    runs = context.block_status(range, urgency);
    return runs.status();
  }));
  return runs;
}

}  // namespace bcache
