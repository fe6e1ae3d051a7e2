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
  return {kUnreachable, "the plugin failed " + std::string(doing)};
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
  const std::shared_ptr<Gate> gate = plugin.shared_opening();
  const std::lock_guard turn(*gate);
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
  Plugin::Turn turn(plugin_, Urgency::kClient);
  turn.note_progress();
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
PluginContext::Answer PluginContext::call(Purpose purpose, ByteRange range, Urgency urgency,
                                          const Request& request) {
  // The backing has grown since this was opened, and nbdkit would abort.
  if (range.end > facts_.info.size) return {ENXIO};
  const PluginProfile& profile = plugin_.profile();
  Answer answer;
  const auto attempt = [&] {
    nbdkit_set_error(0);  // nbdkit clears it once for a client's request; we may make several.
    errno = 0;
    if (request(&answer.error) != -1) {
      answer = {.may_have_timed_out = errno == ETIMEDOUT && profile.is_python()};
    } else if (answer.error == EIO && is_an_answer({errno})) {
      answer.error = errno;
    }
  };
  Plugin::Turn turn(plugin_, urgency);
  if (purpose == Purpose::kChange && !range.empty()) turn.note_write();
  if (profile.is_object_store()) {
    // On a timeout it sets an error and reports success, which nbdkit's threads would not show.
    if (!plugin_.runtime().spawn("bcache-object", attempt)) return {ENOMEM};
    if (answer.may_have_timed_out && purpose == Purpose::kChange) return {ETIMEDOUT};
    answer.may_have_timed_out |= answer.error == 0 && profile.may_hide_errors();
  } else {
    attempt();
  }
  if (answer.error == kNoAnswer) answer.error = ETIMEDOUT;  // This one has ended.
  if (answer.error == 0 && purpose == Purpose::kChange) turn.note_progress();
  return answer;
}

// Any timed wait in Python leaves ETIMEDOUT behind too, so only the data can tell.
int PluginContext::confirm(Answer answer, ByteRange range, ConstBytes data, Urgency urgency) {
  if (!answer.may_have_timed_out) return answer.error;
  const ByteCount step =
      std::min(std::max(1_MiB, facts_.info.minimum_block), facts_.info.maximum_block);
  for (ByteRange rest = range; !rest.empty(); rest.begin = rest.first(step).end) {
    ByteVector found(rest.first(step).length().value);
    const bool is_there =
        read(rest.begin, found, urgency) &&
        (data.empty() ? is_zero(found)
                      : std::ranges::equal(found, slice(data, range, rest.first(step))));
    if (!is_there) return ETIMEDOUT;
  }
  return 0;
}

Status PluginContext::read(ByteCount offset, Bytes data, Urgency urgency) {
  const ByteRange range = ByteRange::at(offset, size_of(data));
  const Poison poison(plugin_.runtime(), plugin_.profile().is_python() ? data : Bytes());
  const Answer answer = call(Purpose::kLook, range, urgency, [&](int* code) {
    return next_->pread(next_, data.data(), count_of(range), offset.value, 0, code);
  });
  const int unfinished = answer.may_have_timed_out ? ETIMEDOUT : EIO;
  return outcome(answer.error == 0 && poison.remains() ? unfinished : answer.error, "reading",
                 range);
}

Status PluginContext::write(ByteCount offset, ConstBytes data, Urgency urgency) {
  const ByteRange range = ByteRange::at(offset, size_of(data));
  const auto request = [&](int* code) {
    return next_->pwrite(next_, data.data(), count_of(range), offset.value, change_flags(), code);
  };
  if (!facts_.writable) return outcome(EROFS, "writing", range);
  return outcome(confirm(call(Purpose::kChange, range, urgency, request), range, data, urgency),
                 "writing", range);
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
  if (!able) return outcome(ENOTSUP, "zeroing", range);
  return outcome(confirm(call(Purpose::kChange, range, urgency, request), range, {}, urgency),
                 "zeroing", range);
}

Status PluginContext::trim(ByteRange range, Urgency urgency) {
  const auto request = [&](int* code) {
    return next_->trim(next_, count_of(range), range.begin.value, change_flags(), code);
  };
  return outcome(facts_.info.can_trim ? call(Purpose::kChange, range, urgency, request).error : 0,
                 "trimming", range);
}

Status PluginContext::flush() {
  if (!facts_.can_flush) return {};
  const int error = call(Purpose::kChange, {}, Urgency::kClient, [&](int* code) {
                      return next_->flush(next_, 0, code);
                    }).error;
  // Read-only filesystems and servers may offer a flush and then refuse it.
  const bool refused = error == EINVAL || error == EROFS || error == EPERM;
  if (error == 0 || (refused && !facts_.writable)) return {};
  // The nbd plugin says EINVAL of a connection that it has lost.
  return Error::from_errno(error == EINVAL ? EIO : error, "flushing the backing");
}

Result<std::vector<Allocation>> PluginContext::block_status(StatusQuery query, Urgency urgency) {
  const ByteRange range = query.range;
  const uint32_t flags = query.first_run_only ? NBDKIT_FLAG_REQ_ONE : 0;
  const std::unique_ptr<nbdkit_extents, FreeExtents> extents(
      nbdkit_extents_new(range.begin.value, range.end.value));
  const auto request = [&](int* code) {
    return next_->extents(next_, count_of(range), range.begin.value, flags, extents.get(), code);
  };
  TRY(outcome(extents ? call(Purpose::kLook, range, urgency, request).error : ENOMEM, "mapping",
              range));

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
