#include "filter/plugin/plugin_context.h"

#include <fmt/core.h>

#include <thread>

#include "engine/base/text.h"
#include "filter/plugin/hooks.h"

// nbdkit exports it to every module, but declares it only to plugins.
extern "C" void nbdkit_set_error(int error);

namespace bcache {
namespace {

// For a parallel plugin: as many as nbdkit gives it from one client.
constexpr uint32_t kRequestsAtOnce = 16;
// Where a plugin's zero falls back to writing, nbdkit 1.32 writes the first 64 MiB over and over.
constexpr ByteCount kLongestSlowZero = 64_MiB;
// Over a device with sectors this large, the file plugin of 1.32 names no block size, reads and
// writes anything, and refuses only an unaligned zero or trim.
constexpr ByteCount kLargestSector = 4_KiB;

constexpr const char* kReading = "reading";

// The curl, S3 and ssh plugins give EIO for all of these, so only their words can tell.
constexpr std::array kSignsOfBusy = {"error: 429", "error: 503",       "(429)",
                                     "(503)",      "(SlowDown)",       "(ServiceUnavailable)",
                                     "(Throttl",   "(TooManyRequests", "(RequestLimitExceeded)"};
constexpr std::array kSignsOfRefusal = {
    "error: 401",     "error: 403",     "(401)",          "(403)",
    "(ExpiredToken)", "(InvalidToken)", "(AccessDenied)", "(InvalidAccessKeyId)",
    "(SignatureDoes", "(TokenRefresh",  "Login denied",   "authentication methods failed"};

Error with_reason(Error error, const PluginCall& call) {
  const auto was_said = [&](const char* sign) {
    return call.messages.find(sign) != std::string::npos;
  };
  if (error.code == EBUSY || error.code == EAGAIN || std::ranges::any_of(kSignsOfBusy, was_said))
    return {kUnreachable, error.message + " (it is busy)", Reason::kBackingBusy};
  // 408 is a timeout, and 416 a range beyond the end of a new version. A server may take no PUT.
  const long status = call.http_status;
  const bool leads_nowhere = status == 204 || (status >= 300 && status <= 308);
  if ((leads_nowhere || (status / 100 == 4 && status != 408 && status != 416)) &&
      (call.is_read || call.strings != nullptr)) {
    return {kUnreachable, fmt::format("{} (its server answers {})", error.message, status),
            Reason::kBackingRefuses};
  }
  if (error.code == EACCES || std::ranges::any_of(kSignsOfRefusal, was_said))
    return {kUnreachable, error.message + " (it refuses the request)", Reason::kBackingRefuses};
  return error;
}

uint32_t count_of(ByteRange range) { return static_cast<uint32_t>(range.length().value); }

bool is_refused_as_unaligned(const Status& status, ByteRange range) {
  return !status && status.error().code == EINVAL && range.narrow_to(kLargestSector) != range;
}

// What the contexts of one export share.
struct Target {
  nbdkit_backend* backend;
  const PluginProfile& profile;
  std::string name;
  // The plugin's words for a few failures are enough for any outage.
  LogBudget log{3, std::chrono::minutes(1)};
  // For an HTTP image.
  std::atomic<uint64_t> first_validator = 0;
  std::atomic<bool> has_been_written = false;  // Then its validator says nothing of others.
  std::atomic<bool> ignores_time = false;
  std::atomic<bool> has_logged_no_validator = false;
};

class PluginContext final : public Backing {
 public:
  explicit PluginContext(std::shared_ptr<Target> target) : target_(std::move(target)) {}
  PluginContext(const PluginContext&) = delete;
  PluginContext& operator=(const PluginContext&) = delete;
  ~PluginContext() override {
    if (next_ == nullptr) return;
    const PluginCall call(target_->name, target_->log);
    (void)next_->finalize(next_);  // A failure is logged below, and the context goes either way.
    nbdkit_next_context_close(next_);
  }

  // All of the result but its `disk`.
  Result<Connection> open(bool read_only, bool is_local) {
    PluginCall call(target_->name, target_->log);
    call.strings = &strings_;
    call.ignores_time = target_->ignores_time;
    info_ = {.longest_zero = kLongestSlowZero,
             .parallelism = kRequestsAtOnce,
             .is_local = is_local,
             .is_object_store = target_->profile.is_object_store()};
    next_ = nbdkit_next_context_open(target_->backend, read_only ? 1 : 0, target_->name.c_str(), 1);
    Connection facts;
    if (next_ != nullptr && next_->prepare(next_) != -1 && learn_facts(facts) &&
        learn_block_sizes() && learn_validator(call)) {
      uint64_t first = 0;
      if (target_->first_validator.compare_exchange_strong(first, info_.validator) ||
          first == info_.validator || target_->has_been_written ||
          !target_->profile.remembers_content())
        return facts;
      return Error{ESTALE,
                   "the image has been published anew, and a filter below the cache still has the "
                   "old version. Restart the server",
                   Reason::kBackingChanged};
    }
    // nbdkit gives no errno for this.
    return with_reason({kUnreachable, "the plugin failed to open " + backing_title(target_->name)},
                       call);
  }

  BackingInfo info() const override { return info_; }

  Status read(ByteCount offset, Bytes data, Urgency /*urgency*/) override {
    const ByteRange range = ByteRange::at(offset, size_of(data));
    return call(kReading, range, [&](int* error) {
      return next_->pread(next_, data.data(), count_of(range), offset.value, 0, error);
    });
  }

  Status write(ByteCount offset, ConstBytes data, Urgency /*urgency*/) override {
    const ByteRange range = ByteRange::at(offset, size_of(data));
    return call("writing", range, [&](int* error) {
      if (!is_writable_) return *error = EROFS, -1;
      target_->has_been_written = true;
      return next_->pwrite(next_, data.data(), count_of(range), offset.value, fua_, error);
    });
  }

  Status zero(ByteRange range, ZeroFlags flags, Urgency urgency) override {
    // Allowed to trim, the S3 plugin leaves the data in objects that the range covers only in part.
    // It deletes the whole ones either way.
    const bool may_trim = flags.may_trim && !target_->profile.is_object_store();
    const uint32_t bits =
        fua_ | (may_trim ? NBDKIT_FLAG_MAY_TRIM : 0) | (flags.fast ? NBDKIT_FLAG_FAST_ZERO : 0);
    Status status = call("zeroing", range, [&](int* error) {
      if (!can_zero_ || (flags.fast && !can_fast_zero_)) return *error = ENOTSUP, -1;
      return next_->zero(next_, count_of(range), range.begin.value, bits, error);
    });
    if (is_refused_as_claimed(status)) return Error::from_errno(ENOTSUP, "zeroing a device");
    if (!is_refused_as_unaligned(status, range)) return status;
    const ByteRange whole = range.narrow_to(kLargestSector);
    if (whole.empty()) return Error::from_errno(ENOTSUP, "zeroing a part of a sector");
    TRY(zero(whole, flags, urgency));
    for (const ByteRange edge : {ByteRange{range.begin, whole.begin}, {whole.end, range.end}}) {
      if (!edge.empty()) TRY(write(edge.begin, ByteVector(edge.length().value), urgency));
    }
    return {};
  }

  Status trim(ByteRange range, Urgency urgency) override {
    if (!info_.can_trim || range.empty()) return {};
    Status status = call("trimming", range, [&](int* error) {
      return next_->trim(next_, count_of(range), range.begin.value, fua_, error);
    });
    if (is_refused_as_claimed(status)) return {};
    return is_refused_as_unaligned(status, range) ? trim(range.narrow_to(kLargestSector), urgency)
                                                  : status;
  }

  Status flush() override {
    if (!can_flush_) return {};
    return call("flushing", {}, [&](int* error) {
      if (next_->flush(next_, 0, error) != -1) return 0;
      // Read-only filesystems and servers may offer a flush and then refuse it.
      if (!is_writable_ && (*error == EINVAL || *error == EROFS || *error == EPERM)) return 0;
      return -1;
    });
  }

  Result<std::vector<Allocation>> block_status(StatusQuery query, Urgency /*urgency*/) override {
    const ByteRange range = query.range;
    const std::unique_ptr<nbdkit_extents, decltype(&nbdkit_extents_free)> extents(
        nbdkit_extents_new(range.begin.value, range.end.value), nbdkit_extents_free);
    TRY(call("mapping", range, [&](int* error) {
      if (!extents) return *error = ENOMEM, -1;
      return next_->extents(next_, count_of(range), range.begin.value,
                            query.first_run_only ? NBDKIT_FLAG_REQ_ONE : 0, extents.get(), error);
    }));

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

 private:
  // Beside our exclusive open, Linux zeroes or trims no range of a device that has unwritten pages.
  bool is_refused_as_claimed(const Status& status) const {
    return target_->profile.serves_its_files() && !status && status.error().code == EBUSY;
  }

  // nbdkit aborts on a request that these answers do not allow, or that comes before them.
  bool learn_facts(Connection& facts) {
    const int64_t size = next_->get_size(next_);
    bool answered = size >= 0;
    const auto ask = [&](int (*question)(nbdkit_next*)) {
      const int answer = answered ? question(next_) : -1;
      answered = answer != -1;
      return answer;
    };
    info_.size = ByteCount(size);
    facts.is_writable = is_writable_ = ask(next_->can_write) == 1;
    facts.is_multi_conn = ask(next_->can_multi_conn) == 1;
    can_flush_ = ask(next_->can_flush) == 1;
    can_zero_ = ask(next_->can_zero) == NBDKIT_ZERO_NATIVE;
    facts.has_fast_zero = can_fast_zero_ = ask(next_->can_fast_zero) == 1;
    // Without a flush, only this makes a write durable.
    fua_ = ask(next_->can_fua) == NBDKIT_FUA_NATIVE && !can_flush_ ? NBDKIT_FLAG_FUA : 0;
    info_.can_trim = ask(next_->can_trim) == 1;
    info_.can_report_holes = ask(next_->can_extents) == 1;
    facts.has_cheap_siblings = target_->profile.may_be_looked_at_again(facts.is_multi_conn);
    if (const char* text = answered ? next_->export_description(next_) : nullptr)
      facts.description = text;
    return answered;
  }

  bool learn_block_sizes() {
    if (const std::optional<ByteCount> object = target_->profile.oversized_object()) {
      info_.preferred_block = info_.maximum_block = *object;
      return true;
    }
    uint32_t minimum = 0;
    uint32_t preferred = 0;
    uint32_t maximum = 0;
    if (next_->block_size(next_, &minimum, &preferred, &maximum) == -1) return false;
    if (minimum == 0) return true;
    info_.minimum_block = ByteCount(minimum);
    info_.preferred_block = ByteCount(preferred);
    info_.maximum_block = std::min(info_.maximum_block, ByteCount(maximum));
    return true;
  }

  // Every read on this context has to give the version of an HTTP image that its opening saw.
  bool learn_validator(PluginCall& opening) {
    if (!target_->profile.module().has(kTrustsBodies) || target_->has_been_written) return true;
    const auto ask_again = [&] {
      opening.validators.clear();
      ByteVector block(std::min(info_.size, info_.minimum_block).value);
      int error = 0;
      return block.empty() || next_->pread(next_, block.data(), block.size(), 0, 0, &error) != -1;
    };
    // The plugin of nbdkit 1.34 opens without a request.
    if (opening.http_status == 0 && !ask_again()) return false;
    // Either the image is brand new, or its server gives the time of day for want of a better.
    if (opening.is_modified_now && target_->first_validator == 0) {
      std::this_thread::sleep_for(std::chrono::seconds(1));
      if (!ask_again()) return false;
      target_->ignores_time = opening.ignores_time = opening.is_modified_now;
      if (opening.ignores_time && !ask_again()) return false;
    }
    const std::vector<uint64_t>& seen = opening.validators;
    if (!seen.empty()) info_.validator = seen.back();
    if (target_->profile.decompresses()) info_.packed_size = opening.file_size;
    if (!info_.has_strong_validator() && !target_->has_logged_no_validator.exchange(true)) {
      log_message(
          Severity::kNotice,
          "the image has no validator, so a new version may go unnoticed while it is served. That "
          "takes a strong ETag or a Last-Modified from its server, and libcurl 7.84");
    }
    return !gives_another_version(opening);
  }

  bool gives_another_version(const PluginCall& call) const {
    return info_.validator != 0 && !target_->has_been_written &&
           std::ranges::any_of(call.validators,
                               [&](uint64_t each) { return each != info_.validator; });
  }

  template <typename Send>
  Status call(const char* doing, ByteRange range, const Send& send) {
    PluginCall call(target_->name, target_->log);
    call.is_read = std::string_view(doing) == kReading;
    call.size = info_.size;
    call.ignores_time = target_->ignores_time;
    const auto observes = [](const Module& filter) { return filter.has(kObserves); };
    if (std::ranges::all_of(target_->profile.filters_below(), observes))
      call.length = range.length();
    nbdkit_set_error(0);  // nbdkit clears it once for a client's request; we may make several.
    // The backing may have grown since this was opened, and nbdkit would abort.
    int code = range.end > info_.size ? ENXIO : 0;
    const bool failed = code != 0 || send(&code) == -1;
    // The channel then connects anew, and finds out which version is there now.
    if (gives_another_version(call))
      return Error{EIO,
                   "the server has given another version of the image. If only its answers differ, "
                   "give bcache-http-validator"};
    // On a timeout the S3 plugin sets an error and raises none, which nbdkit takes for success.
    if (!failed && !(call.error == ETIMEDOUT && target_->profile.is_python())) {
      target_->log.refill();
      return {};
    }
    // On any thread but its own, nbdkit loses the error that the plugin has set.
    if (call.error != 0 && (code == EIO || !failed)) code = call.error;
    if (code == EBUSY && target_->profile.serves_its_files()) return Error::from_errno(code, doing);
    if (code == kNoAnswer) code = ETIMEDOUT;  // This one has ended.
    const std::string part =
        range.empty()
            ? ""
            : fmt::format("{} at offset {} of ", human_size(range.length()), range.begin.value);
    return with_reason(Error::from_errno(code, fmt::format("{} {}the backing", doing, part)), call);
  }

  const std::shared_ptr<Target> target_;
  std::list<std::string> strings_;
  nbdkit_next* next_ = nullptr;
  BackingInfo info_;
  bool is_writable_ = false;
  bool can_flush_ = false;
  bool can_zero_ = false;
  bool can_fast_zero_ = false;
  uint32_t fua_ = 0;
};

}  // namespace

Connector connect_to_plugin(nbdkit_backend* backend, const PluginProfile& profile,
                            std::string export_name, std::function<bool()> is_local) {
  const std::shared_ptr<Target> target(new Target{backend, profile, std::move(export_name)});
  const auto open = [target, is_local = std::move(is_local)](bool read_only) {
    auto context = std::make_shared<PluginContext>(target);
    Result<Connection> connection = context->open(read_only, is_local());
    if (connection) connection->disk = std::move(context);
    return connection;
  };
  const Module& plugin = profile.module();
  return {
      open, profile.can_reconnect(), !plugin.has(kSessionless),
      profile.can_reconnect() && (plugin.facts == nullptr || plugin.has(kSessionless | kRunsCode))};
}

}  // namespace bcache
