// One open context into the plugin: what a client's connection is to it.
#pragma once

#include <memory>

#include "filter/plugin.h"

namespace bcache {

// What a context says of itself. nbdkit aborts on a request that these do not allow.
struct ContextFacts {
  BackingInfo info;  // All but `parallelism`.
  std::string description;
  bool writable = false;
  bool multi_conn = false;
  bool can_flush = false;
  bool can_zero = false;
  bool can_fast_zero = false;
  bool needs_fua = false;  // It has no flush, so only this makes a write durable.

  // Whether it and others like it may be used side by side.
  bool coherent() const { return multi_conn || !writable; }
};

// Takes the plugin's Turn for each call. The caller keeps calls apart where a context takes only
// one at a time.
class PluginContext {
 public:
  // Belongs to no connection, and has no export name.
  static Result<std::unique_ptr<PluginContext>> open_shared(Plugin& plugin, bool read_only);
  // Belongs to the connection that this thread is opening, and must be destroyed before that is.
  static Result<std::unique_ptr<PluginContext>> open_named(Plugin& plugin, bool read_only,
                                                           const std::string& name);
  PluginContext(const PluginContext&) = delete;
  PluginContext& operator=(const PluginContext&) = delete;
  ~PluginContext();

  const ContextFacts& facts() const { return facts_; }
  // Leaves it open for good: nbdkit has freed its connection, which closing would touch.
  void abandon() { next_ = nullptr; }

  Status read(ByteCount offset, Bytes data, Urgency urgency);
  Status write(ByteCount offset, ConstBytes data, Urgency urgency);
  // ENOTSUP if it takes a write to do that.
  Status zero(ByteRange range, ZeroFlags flags, Urgency urgency);
  Status trim(ByteRange range, Urgency urgency);
  Status flush();
  Result<std::vector<Allocation>> block_status(StatusQuery query, Urgency urgency);

 private:
  PluginContext(Plugin& plugin, nbdkit_next* next) : plugin_(plugin), next_(next) {}

  static Result<std::unique_ptr<PluginContext>> open(Plugin& plugin, bool read_only,
                                                     const std::string& name, bool shared);
  Status learn_facts();
  Status learn_block_sizes();
  struct Answer {
    int error = 0;
    bool may_have_timed_out = false;  // Although the plugin reported success.
  };
  enum class Purpose { kLook, kChange };
  template <typename Request>
  Answer call(Purpose purpose, ByteRange range, Urgency urgency, const Request& request);
  // The errno of a change that should have left `data`, or else zeroes, in `range`.
  int confirm(Answer answer, ByteRange range, ConstBytes data, Urgency urgency);
  uint32_t change_flags() const { return facts_.needs_fua ? NBDKIT_FLAG_FUA : 0; }

  Plugin& plugin_;
  nbdkit_next* next_;
  ContextFacts facts_;
};

}  // namespace bcache
