// The plugin as the engine's backing device.
#pragma once

#include "filter/context_pool.h"

namespace bcache {

class PluginBacking final : public Backing {
 public:
  PluginBacking(Plugin& plugin, const Settings& settings) : pool_(plugin, settings) {}

  ContextPool& pool() { return pool_; }

  BackingInfo info() const override { return pool_.info(); }
  Status read(ByteCount offset, Bytes data, Urgency urgency) override;
  Status write(ByteCount offset, ConstBytes data, Urgency urgency) override;
  Status zero(ByteRange range, ZeroFlags flags, Urgency urgency) override;
  Status trim(ByteRange range, Urgency urgency) override;
  // Flushes that arrive during one share the next, and fail if either does.
  Status flush() override;
  Result<std::vector<Allocation>> block_status(StatusQuery query, Urgency urgency) override;
  void check_connections(const ConnectionCheck& check) override { pool_.check_connections(check); }

 private:
  Status zero_or_decline(ByteRange range, ZeroFlags flags, Urgency urgency);
  Status write_zeroes(ByteRange range, Urgency urgency);

  ContextPool pool_;

  Mutex flush_mutex_;
  Condition flush_ended_;
  uint64_t flushes_begun_ = 0;
  uint64_t flushes_ended_ = 0;
  uint64_t failed_flush_ = 0;
  Error flush_error_;
};

}  // namespace bcache
