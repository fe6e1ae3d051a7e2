#include <fmt/core.h>

#include "filter/export_set.h"
#include "filter/offline_clients.h"
#include "filter/retrier.h"

namespace bcache {
namespace {

constexpr Duration kFirstPauseAfterHang = std::chrono::seconds(2);
constexpr size_t kMostHungAttempts = 12;
constexpr Duration kWaitForStamp = std::chrono::minutes(1);

class SingleExport final : public ExportSet {
 public:
  explicit SingleExport(const Site& site)
      : site_(site),
        offline_(site, {[this] { return silence(); }, [this] { retrier_.try_and_wait(); }}),
        retrier_(site.plugin.runtime(), [this] { attach_in_background(); }) {}

  void start() override {
    if (!site_.parameters.preload.empty()) retrier_.try_at_once();
  }

  Status connect(Connection& connection, const std::string& name, bool read_only) override {
    if (!name.empty() && !site_.plugin.profile().ignores_export_name()) {
      return Error{ENOENT,
                   fmt::format("{} is refused: the plugin may have a disk for each export name, "
                               "and this server caches only the one without a name. Start it with "
                               "bcache-exports=per-name, or connect without a name",
                               backing_title(name))};
    }
    // Once the backing is known to be out of reach, a client does not wait long for it.
    const bool was_out_of_reach = is_out_of_reach_;
    if (was_out_of_reach && retrier_.try_and_wait()) {
      const std::lock_guard turn(gate_);
      if (connect_offline(connection, read_only)) return {};
    }
    const std::lock_guard attempt(reaching_);
    const std::lock_guard turn(gate_);
    if (!was_out_of_reach && connect_offline(connection, read_only)) return {};
    if (is_attached()) TRY(follow_size());
    if (Status reached = reach_backing(read_only); !reached)
      return connect_offline(connection, read_only) ? Status() : reached;
    TRY(offline_.check_not_stale());

    connection.volume = lease();
    connection.abilities.description = attachment_->pool().description();
    connection.abilities.write = !read_only && attachment_->allow_writes();
    connection.abilities.fast_zero = attachment_->pool().has_fast_zero();
    // The limit filter would turn away the connections that multi-conn invites.
    if (site_.plugin.profile().has_above("limit"))
      connection.abilities.multi_conn = attachment_->pool().has_multi_conn();
    return {};
  }

  void disconnect(Connection& connection) override {
    connection.volume.reset();
    if (!connection.offline) return;
    const std::lock_guard turn(gate_);
    offline_.dismiss(connection);
  }

  Result<std::shared_ptr<Volume>> volume(const std::string& name, ControlHost::Use use) override {
    if (!name.empty()) {
      return Error{ENOTCONN, backing_title(name) + " is served only with bcache-exports=per-name"};
    }
    const std::lock_guard attempt(reaching_);
    const std::lock_guard turn(gate_);
    TRY(reach_backing(true));
    if (attachment_->wants_writes(use)) {
      TRY(attachment_->check_may_claim());
      TRY(reach_backing(false));
      attachment_->allow_writes();
    }
    TRY(attachment_->check_usable(use));
    return lease();
  }

  std::optional<Duration> outage_before_attach() override {
    return is_out_of_reach_ || silence() >= kOutageAfter ? std::optional(silence()) : std::nullopt;
  }

  void apply_on_exit() override {
    // It may have come back since the last attempt.
    if (is_out_of_reach_ && offline_.had_a_writer()) retrier_.try_and_wait();
    std::unique_lock turn(gate_);
    if (!is_attached()) return;
    const std::shared_ptr<Volume> held = lease();
    turn.unlock();
    attachment_->apply_on_exit();
  }

  void release_all() override {
    if (const std::lock_guard turn(gate_); attachment_ && !is_attached())
      attachment_->set_impatient(true);
    retrier_.stop();
    const std::lock_guard turn(gate_);
    offline_.close();
    if (attachment_) attachment_->release();
  }

  bool close_plugin() override {
    const std::lock_guard turn(gate_);
    return (!attachment_ || attachment_->close()) && std::ranges::all_of(hung_, &Attachment::close);
  }

 private:
  TimePoint now() const { return site_.plugin.runtime().now(); }
  Duration silence() const { return now() - std::min(now(), unanswered_since_.load()); }
  bool is_attached() const { return attachment_ && attachment_->volume(); }
  void log(Severity severity, const std::string& message) const {
    site_.plugin.runtime().log(severity, message);
  }

  // The volume stays attached while anyone holds the result.
  std::shared_ptr<Volume> lease() {
    std::shared_ptr<Volume> held = lease_.lock();
    if (!held) lease_ = held = {attachment_->volume().get(), [](Volume* /*not_owned*/) {}};
    return held;
  }

  // Reaching the backing. These need both gates.

  Status reach_backing(bool read_only) {
    if (!is_attached()) return attach_afresh(read_only && !offline_.had_a_writer());
    if (read_only || opened_for_writing_) return {};
    Status reopened = attachment_->open_shared(false);
    opened_for_writing_ = static_cast<bool>(reopened);
    if (reopened || !lease_.expired() || !attachment_->is_out_of_reach(reopened.error()))
      return reopened;
    // It has gone away since it was opened for reading, and can now only be served offline.
    attachment_->release();
    return note_out_of_reach(reopened.error(), now());
  }

  void attach_in_background() {
    const std::lock_guard attempt(reaching_);
    const std::lock_guard turn(gate_);
    if (is_attached()) return;
    const Plugin::Call call(site_.plugin);
    const Status reached = reach_backing(true);
    if (!reached && !is_out_of_reach_) log(Severity::kError, reached.error().message);
  }

  Status attach_afresh(bool read_only) {
    const TimePoint since = std::min(unanswered_since_.load(), now());
    unanswered_since_ = since;
    if (attachment_ && attachment_->has_abandoned_calls() && !set_hung_attempt_aside())
      return note_out_of_reach(no_answer(backing_title(""), silence()), since);
    Status attached = open_backing(read_only);
    if (attached) {
      if (offline_.empty()) unanswered_since_ = kNever;
      attached = attach_opened();
    } else {
      answering_since_ = kNever;
    }
    last_attempt_ended_ = now();
    opened_for_writing_ = attached && !read_only;
    const bool is_out_of_reach = !attached && attachment_->is_out_of_reach(attached.error());
    if (!attached && !attachment_->has_abandoned_calls()) attachment_.reset();
    if (is_out_of_reach) return note_out_of_reach(attached.error(), since);

    is_out_of_reach_ = false;
    unanswered_since_ = answering_since_ = kNever;
    const bool takes_writes = attached && offline_.had_a_writer() && attachment_->allow_writes();
    if (attached && attachment_->volume()->was_found_as_cached()) {
      offline_.hand_over(lease(), takes_writes);
    } else {
      offline_.turn_stale();
    }
    return attached;
  }

  Error note_out_of_reach(const Error& failure, TimePoint since) {
    is_out_of_reach_ = true;
    unanswered_since_ = since;
    last_failure_ = failure;
    retrier_.try_later();
    offline_.resume();
    return failure;
  }

  Status open_backing(bool read_only) {
    attachment_.reset();
    attachment_ = std::make_unique<Attachment>(site_, "");
    const bool has_clients = !offline_.empty();
    const Ungated meanwhile(gate_);
    TRY(attachment_->open_shared(read_only));
    if (!has_clients) return {};
    // They are not held up for a backing that only seems to be there, nor for long by one that
    // falls silent again.
    attachment_->set_impatient(true);
    return attachment_->probe();
  }

  // A connection that was lost on the way may hang for ever, while a new one would work. Each holds
  // a thread, so they are begun ever more seldom.
  bool set_hung_attempt_aside() {
    std::erase_if(hung_, [](const auto& attempt) { return !attempt->has_abandoned_calls(); });
    const bool is_due = now() - last_attempt_ended_ >= kFirstPauseAfterHang * (1 << hung_.size());
    if (!is_due || hung_.size() == kMostHungAttempts || attachment_->has_been_attached() ||
        site_.plugin.one_call_in_all()) {
      return false;
    }
    hung_.push_back(std::move(attachment_));
    site_.plugin.pass_hung_opening();
    return true;
  }

  // An ETag shows a change that samples miss, so offline clients are kept from a server that gives
  // none, until it seems to have stopped giving them.
  Status attach_opened() {
    offline_.suspend();
    attachment_->set_impatient(!offline_.empty());
    answering_since_ = std::min(answering_since_, now());
    const bool needs_stamp = !offline_.empty() && now() - answering_since_ < kWaitForStamp;
    Status attached = or_out_of_memory([&] { return attachment_->attach(needs_stamp); });
    attachment_->set_impatient(false);
    return attached;
  }

  // Needs `gate_` alone.
  bool connect_offline(Connection& connection, bool read_only) {
    return is_out_of_reach_ && offline_.admit(connection, read_only, last_failure_);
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
  Gate reaching_;  // Before `gate_`, which is let go while a backing is first waited for.
  Gate gate_;
  std::unique_ptr<Attachment>
      attachment_;  // Without a volume only while a call of its is under way.
  std::vector<std::unique_ptr<Attachment>> hung_;  // Earlier attempts.
  TimePoint last_attempt_ended_;
  TimePoint answering_since_ = kNever;  // If it answers, and has not been attached yet.
  std::weak_ptr<Volume> lease_;
  bool opened_for_writing_ = false;

  OfflineClients offline_;
  Error last_failure_;

  // Of the attempts to attach. Status reads them while one holds the gate.
  std::atomic<TimePoint> unanswered_since_ = kNever;
  std::atomic<bool> is_out_of_reach_ = false;
  Retrier retrier_;  // Last, so that it stops first.
};

}  // namespace

std::unique_ptr<ExportSet> ExportSet::single(const Site& site) {
  return std::make_unique<SingleExport>(site);
}

}  // namespace bcache
