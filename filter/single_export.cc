#include <fmt/core.h>

#include "filter/export_set.h"

namespace bcache {
namespace {

class SingleExport final : public ExportSet {
 public:
  explicit SingleExport(const Site& site) : site_(site) {}

  Status connect(Connection& connection, const std::string& /*name*/, bool read_only) override {
    const std::lock_guard turn(gate_);
    if (is_attached()) TRY(follow_size());
    TRY(reach_backing(read_only));
    connection.volume = lease();
    connection.abilities.description = attachment_->pool().description();
    connection.abilities.write = !read_only && attachment_->allow_writes();
    connection.abilities.fast_zero = attachment_->pool().has_fast_zero();
    // The limit filter would turn away the connections that multi-conn invites.
    if (site_.plugin.profile().has_above("limit"))
      connection.abilities.multi_conn = attachment_->pool().has_multi_conn();
    return {};
  }

  void disconnect(Connection& connection) override { connection.volume.reset(); }

  Result<std::shared_ptr<Volume>> volume(const std::string& name, ControlHost::Use use) override {
    if (!name.empty()) {
      return Error{ENOTCONN, backing_title(name) + " is served only with bcache-exports=per-name"};
    }
    const std::lock_guard turn(gate_);
    TRY(reach_backing(true));
    if (attachment_->wants_writes(use)) {
      TRY(reach_backing(false));
      attachment_->allow_writes();
    }
    TRY(attachment_->check_usable(use));
    return lease();
  }

  std::optional<Duration> outage_before_attach() override {
    const Duration silence = now() - std::min(now(), unanswered_since_.load());
    return has_failed_to_answer_ || silence >= kOutageAfter ? std::optional(silence) : std::nullopt;
  }

  void apply_on_exit() override {
    std::unique_lock turn(gate_);
    if (!is_attached()) return;
    const std::shared_ptr<Volume> held = lease();
    turn.unlock();
    attachment_->apply_on_exit();
  }

  void release_all() override {
    const std::lock_guard turn(gate_);
    if (attachment_) attachment_->release();
  }

  bool close_plugin() override {
    const std::lock_guard turn(gate_);
    return !attachment_ || attachment_->close();
  }

 private:
  TimePoint now() const { return site_.plugin.runtime().now(); }
  bool is_attached() const { return attachment_ && attachment_->volume(); }

  // The volume stays attached while anyone holds the result.
  std::shared_ptr<Volume> lease() {
    std::shared_ptr<Volume> held = lease_.lock();
    if (!held) lease_ = held = {attachment_->volume().get(), [](Volume* /*not_owned*/) {}};
    return held;
  }

  Status reach_backing(bool read_only) {
    if (!is_attached()) {
      TRY(attach_afresh(read_only));
    } else if (!read_only && !opened_for_writing_) {
      TRY(attachment_->open_shared(false));
    }
    opened_for_writing_ |= !read_only;
    return {};
  }

  Status attach_afresh(bool read_only) {
    const TimePoint since = std::min(unanswered_since_.load(), now());
    if (attachment_ && attachment_->has_abandoned_calls())
      return no_answer(backing_title(""), now() - since);
    attachment_.reset();
    attachment_ = std::make_unique<Attachment>(site_, "");
    opened_for_writing_ = false;
    unanswered_since_ = since;
    Status attached = attachment_->open_shared(read_only);
    if (attached) {
      unanswered_since_ = kNever;
      has_failed_to_answer_ = false;
      attached = attachment_->attach();
    }
    const int error = attached ? 0 : attached.error().code;
    has_failed_to_answer_ = error == kNoAnswer || error == kUnreachable;
    unanswered_since_ = has_failed_to_answer_ ? since : kNever;
    if (!attached && !attachment_->has_abandoned_calls()) attachment_.reset();
    return attached;
  }

  // A new client sees the backing as large as it is now. If it has only grown, the volume grows
  // with it. Anything else is judged as at a start, if nobody depends on the volume as it is.
  Status follow_size() {
    const ByteCount known = attachment_->pool().info().size;
    const ByteCount size = attachment_->look_at_size().value_or(known);
    if (size == known || looks_like_error_page(size, known))
      return attachment_->volume()->follow_growth();

    const bool is_free = lease_.expired() && !attachment_->volume()->report().dirty;
    const bool has_grown = size > known && attachment_->has_same_medium() &&
                           !(is_free && looks_like_error_page(known, size));
    Status followed = has_grown ? attachment_->grow(size) : Status();
    if (has_grown && followed) return {};
    if (is_free) {
      attachment_->release();
      return {};
    }
    if (!has_grown) {
      site_.plugin.runtime().log(
          Severity::kError,
          fmt::format("the backing has changed from {} to {} bytes, and is served as it was while "
                      "it has clients or dirty data",
                      known.value, size.value));
    }
    return followed;
  }

  const Site site_;
  Gate gate_;
  std::unique_ptr<Attachment> attachment_;  // Without a volume only while a call of its hangs.
  std::weak_ptr<Volume> lease_;
  bool opened_for_writing_ = false;
  // Of the attempts to attach. Status reads them while one holds the gate.
  std::atomic<TimePoint> unanswered_since_ = kNever;
  std::atomic<bool> has_failed_to_answer_ = false;
};

}  // namespace

std::unique_ptr<ExportSet> ExportSet::single(const Site& site) {
  return std::make_unique<SingleExport>(site);
}

}  // namespace bcache
