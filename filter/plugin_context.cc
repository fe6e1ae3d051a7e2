#include "filter/plugin_context.h"

#include <fmt/core.h>

#include <array>
#include <bit>

#include "engine/base/text.h"

// nbdkit exports it to every module, but declares it only to plugins.
extern "C" void nbdkit_set_error(int error);

namespace bcache {
namespace {

uint32_t count_of(ByteRange range) { return static_cast<uint32_t>(range.length().value); }

Status outcome(int error, std::string_view doing, ByteRange range) {
  if (error == 0) return {};
  return Error::from_errno(error, fmt::format("{} {} at offset {} of the backing", doing,
                                              human_size(range.length()), range.begin.value));
}

// The plugin has logged the reason, and nbdkit gives no errno for it.
Error unanswered(std::string_view doing) {
  return {EIO, "the plugin failed " + std::string(doing)};
}

// Random bytes at the end of a read's buffer: if they are still there, the read did not finish.
class Poison {
 public:
  Poison(Runtime& runtime, Bytes buffer) {
    // Fewer bytes could come back by chance.
    if (buffer.size() < pattern_.size()) return;
    pattern_ = std::bit_cast<Pattern>(runtime.random());
    tail_ = buffer.last(pattern_.size());
    copy_bytes(tail_, pattern_);
  }
  bool remains() const { return std::ranges::equal(tail_, pattern_); }

 private:
  using Pattern = std::array<uint8_t, sizeof(uint64_t)>;
  Pattern pattern_{};
  Bytes tail_;
};

struct FreeExtents {
  void operator()(nbdkit_extents* extents) const { nbdkit_extents_free(extents); }
};

}  // namespace

Result<std::unique_ptr<PluginContext>> PluginContext::open_shared(Plugin& plugin, bool read_only) {
  return open(plugin, read_only, "", true);
}

Result<std::unique_ptr<PluginContext>> PluginContext::open_named(Plugin& plugin, bool read_only,
                                                                 const std::string& name) {
  return open(plugin, read_only, name, false);
}

Result<std::unique_ptr<PluginContext>> PluginContext::open(Plugin& plugin, bool read_only,
                                                           const std::string& name, bool shared) {
  std::unique_ptr<PluginContext> context;  // Before the turn, as closing takes one of its own.
  const Plugin::Turn turn(plugin, Urgency::kClient);
  nbdkit_next* next = plugin.open_context(read_only, name, shared);
  if (next == nullptr) return unanswered("to open the backing");
  context.reset(new PluginContext(plugin, next));
  if (next->prepare(next) == -1) return unanswered("to prepare the backing");
  TRY(context->learn_facts());
  return context;
}

PluginContext::~PluginContext() {
  if (next_ == nullptr) return;
  const Plugin::Turn turn(plugin_, Urgency::kClient);
  (void)next_->finalize(next_);  // A failure is logged below, and the context goes either way.
  nbdkit_next_context_close(next_);
}

Status PluginContext::learn_facts() {
  const int64_t size = next_->get_size(next_);
  if (size < 0) return unanswered("to give the backing's size");
  facts_.info.size = ByteCount(size);

  bool answered = true;
  const auto ask = [&](int (*question)(nbdkit_next*)) {
    const int answer = answered ? question(next_) : -1;
    answered = answer != -1;
    return answer;
  };
  facts_.writable = ask(next_->can_write) == 1;
  facts_.multi_conn = ask(next_->can_multi_conn) == 1;
  facts_.can_flush = ask(next_->can_flush) == 1;
  facts_.can_zero = ask(next_->can_zero) == NBDKIT_ZERO_NATIVE;
  facts_.can_fast_zero = ask(next_->can_fast_zero) == 1;
  facts_.needs_fua = ask(next_->can_fua) == NBDKIT_FUA_NATIVE && !facts_.can_flush;
  facts_.info.can_trim = ask(next_->can_trim) == 1;
  facts_.info.can_report_holes = ask(next_->can_extents) == 1;
  if (!answered) return unanswered("to say what the backing can do");

  if (const char* description = next_->export_description(next_)) facts_.description = description;
  return learn_block_sizes();
}

Status PluginContext::learn_block_sizes() {
  BackingInfo& info = facts_.info;
  if (const std::optional<ByteCount> object = plugin_.profile().oversized_object()) {
    info.preferred_block = info.maximum_block = *object;
    return {};
  }
  uint32_t minimum = 0;
  uint32_t preferred = 0;
  uint32_t maximum = 0;
  if (next_->block_size(next_, &minimum, &preferred, &maximum) == -1) {
    return unanswered("to give the backing's block sizes");
  }
  if (minimum == 0) return {};
  info.minimum_block = ByteCount(minimum);
  info.preferred_block = ByteCount(preferred);
  info.maximum_block = std::min(info.maximum_block, ByteCount(maximum));
  return {};
}

// nbdkit_set_error stores its argument out of our sight on nbdkit's threads, and in errno on any
// other. There nbdkit ignores it, unless the plugin claims to preserve errno, so we must look.
template <typename Request>
int PluginContext::call(Urgency urgency, const Request& request) {
  const PluginProfile& profile = plugin_.profile();
  int error = 0;
  const auto attempt = [&] {
    nbdkit_set_error(0);  // nbdkit clears it once for a client's request; we may make several.
    errno = 0;
    if (request(&error) != -1) {
      error = errno == ETIMEDOUT && profile.is_python() ? ETIMEDOUT : 0;
    } else if (error == EIO && errno == ENOTSUP) {
      error = ENOTSUP;
    }
  };
  const Plugin::Turn turn(plugin_, urgency);
  if (profile.is_object_store()) {
    // On a timeout it sets an error and reports success. A thread is cheap beside a round trip.
    plugin_.runtime().spawn("bcache-object", attempt).reset();
  } else {
    attempt();
  }
  return error;
}

Status PluginContext::read(ByteCount offset, Bytes data, Urgency urgency) {
  const ByteRange range = ByteRange::at(offset, size_of(data));
  const Poison poison(plugin_.runtime(), plugin_.profile().is_python() ? data : Bytes());
  const int error = call(urgency, [&](int* code) {
    return next_->pread(next_, data.data(), count_of(range), offset.value, 0, code);
  });
  return outcome(error == 0 && poison.remains() ? EIO : error, "reading", range);
}

Status PluginContext::write(ByteCount offset, ConstBytes data, Urgency urgency) {
  const ByteRange range = ByteRange::at(offset, size_of(data));
  const auto request = [&](int* code) {
    return next_->pwrite(next_, data.data(), count_of(range), offset.value, change_flags(), code);
  };
  return outcome(facts_.writable ? call(urgency, request) : EROFS, "writing", range);
}

Status PluginContext::zero(ByteRange range, ZeroFlags flags, Urgency urgency) {
  // Allowed to trim, the S3 plugin leaves the data in objects that the range covers only in part.
  // It deletes the whole ones either way.
  const bool may_trim = flags.may_trim && !plugin_.profile().is_object_store();
  const uint32_t bits = change_flags() | (may_trim ? NBDKIT_FLAG_MAY_TRIM : 0) |
                        (flags.fast ? NBDKIT_FLAG_FAST_ZERO : 0);
  const auto request = [&](int* code) {
    return next_->zero(next_, count_of(range), range.begin.value, bits, code);
  };
  const bool able = facts_.can_zero && (facts_.can_fast_zero || !flags.fast);
  return outcome(able ? call(urgency, request) : ENOTSUP, "zeroing", range);
}

Status PluginContext::trim(ByteRange range) {
  const auto request = [&](int* code) {
    return next_->trim(next_, count_of(range), range.begin.value, change_flags(), code);
  };
  return outcome(facts_.info.can_trim ? call(Urgency::kClient, request) : 0, "trimming", range);
}

Status PluginContext::flush() {
  if (!facts_.can_flush) return {};
  const int error = call(Urgency::kClient, [&](int* code) { return next_->flush(next_, 0, code); });
  // Read-only filesystems and servers may offer a flush and then refuse it.
  const bool refused = error == EINVAL || error == EROFS || error == EPERM;
  if (error == 0 || (refused && !facts_.writable)) return {};
  return Error::from_errno(error, "flushing the backing");
}

Result<std::vector<Allocation>> PluginContext::block_status(ByteRange range, Urgency urgency) {
  const std::unique_ptr<nbdkit_extents, FreeExtents> extents(
      nbdkit_extents_new(range.begin.value, range.end.value));
  const auto request = [&](int* code) {
    return next_->extents(next_, count_of(range), range.begin.value, 0, extents.get(), code);
  };
  TRY(outcome(extents ? call(urgency, request) : ENOMEM, "mapping", range));

  std::vector<Allocation> runs;
  for (size_t i = 0; i < nbdkit_extents_count(extents.get()); ++i) {
    const nbdkit_extent extent = nbdkit_get_extent(extents.get(), i);
    runs.push_back({.range = ByteRange::at(ByteCount(extent.offset), ByteCount(extent.length)),
                    .hole = (extent.type & NBDKIT_EXTENT_HOLE) != 0,
                    .zero = (extent.type & NBDKIT_EXTENT_ZERO) != 0});
  }
  if (runs.empty()) runs.push_back({.range = range});
  return runs;
}

}  // namespace bcache
