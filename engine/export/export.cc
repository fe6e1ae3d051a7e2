#include "engine/export/export.h"

#include <fmt/core.h>

#include "engine/base/text.h"
#include "engine/set/cache_set.h"

namespace bcache {
namespace {

// To touch a file hangs when its filesystem does.
template <typename Outcome, typename... Arguments>
void put_under_time_limit(std::function<Outcome(Arguments...)>& call, Channel& channel) {
  call = [&channel, call](const Arguments&... arguments) -> Outcome {
    const auto outcome = std::make_shared<Outcome>(Error());
    TRY(channel.run_on_host([=] { return *outcome = call(arguments...), Status(); },
                            Urgency::kOptional));
    return *outcome;
  };
}

}  // namespace

Status OfflineTicket::check() const {
  if (!changes_found || *changes_found == changes_then) return {};
  return Error{ESTALE,
               "the backing is no longer what this client was served; it must connect anew"};
}

Export::Export(CacheSet& cache, std::string name, ExportSource source, bool is_pinned)
    : cache_(cache),
      name_(std::move(name)),
      title_(backing_title(name_)),
      source_(std::move(source)),
      is_pinned_(is_pinned),
      channel_(std::make_shared<Channel>(cache.calls(), cache.dispatcher(), title_,
                                         source_.connector,
                                         std::bind_front(&Export::verify, this))),
      renewal_(cache.dispatcher(), "bcache-renew", 1, [this] { return renew(); }) {}

void Export::log(Severity severity, const std::string& message) const {
  cache_.calls().runtime.log(severity, message);
}

// Clients and commands.

Result<Offer> Export::connect(bool read_only, OfflineTicket& ticket) {
  const std::lock_guard turn(turn_);
  TRY(open_if_thin());
  if (is_attached_ && volume_->is_thin()) return Offer{volume_->size(), "", !read_only, true};
  if (is_attached_) TRY(follow_backing());
  const Status online = bring_online(read_only);
  std::unique_lock hold(gate_);
  if (!online && !(is_outage(online.error()) &&
                   (is_attached_ ? request_.may_be_offline : go_offline(online.error())))) {
    hold.unlock();  // The channel waits for its verifier, which takes the gate.
    if (!had_a_writer_) channel_->set_read_only(true);
    return online.error();
  }
  TRY(volume_->marks().check_owner());

  const Connection facts = channel_->facts();
  const bool had_one = had_a_writable_client_.exchange(had_a_writable_client_ || !read_only);
  Offer offer{volume_->size(), facts.description, !read_only && allow_writes()};
  had_a_writable_client_ = had_one || offer.write;
  follow_growth();
  offer.size = volume_->size();
  // A trim is only a hint, and the backing may take it when it is back.
  offer.trim = volume_->can_trim() || !is_attached_;
  offer.fast_zero = (is_attached_ && facts.has_fast_zero) || volume_->mode() == Mode::kWriteback;
  offer.multi_conn = is_attached_ && facts.is_multi_conn;
  if (!is_attached_ || channel_->backing()->info().validator != 0)
    ticket = {volume_->changes_found(), *volume_->changes_found()};
  return offer;
}

Result<Volume*> Export::reach(bool for_writing) {
  const std::lock_guard turn(turn_);
  TRY(open_if_thin());
  TRY(bring_online(true));
  if (!for_writing || volume_->is_thin()) return volume_.get();
  const bool is_journaled = request_.kind == BackingKind::kJournaled;
  const bool is_dirty = static_cast<bool>(volume_->report().dirty);
  if (!is_dirty && !request_.has_header()) return volume_.get();
  if (is_journaled && request_.is_read_only && !takes_writes_ && !volume_->was_found_as_owner()) {
    return Error{EROFS,
                 "that would make this cache the backing's owner, which a read-only server does "
                 "not do. To take the disk, start nbdkit without -r"};
  }
  if (source_.commands_may_write) {
    const Status online = bring_online(false);
    if (!online && !had_a_writer_) channel_->set_read_only(true);
    TRY(online);
    const std::lock_guard hold(gate_);
    allow_writes();
    follow_growth();
  }
  // Even with nothing to drain, a journal's header would be written.
  const bool is_writable = channel_->may_be_writable() && !channel_->is_read_only();
  if (is_writable || (!is_dirty && !is_journaled)) return volume_.get();
  return Error{EROFS, title_ + " can only be opened read-only"};
}

void Export::resume(bool is_writable) {
  is_continued_ = true;
  had_a_writer_ = had_a_writable_client_ = is_writable;
  channel_->set_read_only(!is_writable);
  reach_in_background();
}

Status Export::open_if_thin() {
  if (is_attached_ || !cache_.thin_volumes().contains(name_)) return {};
  const std::lock_guard hold(gate_);
  Result<std::shared_ptr<Volume>> volume = cache_.thin_volumes().open(name_);
  TRY(volume);
  volume_ = std::move(*volume);
  is_attached_ = takes_writes_ = true;
  return {};
}

// A volume that is attached does without its backing for as long as it can.
Status Export::bring_online(bool read_only) {
  const bool reopens = !read_only && channel_->is_read_only();
  if (is_attached_ && !reopens) return {};
  has_caller_ = true;
  const OnLeaving done([this] { has_caller_ = false; });
  if (reopens) channel_->set_read_only(false);
  TRY(channel_->connect());
  (void)std::lock_guard(gate_);  // Another thread may still be at the end of `attach`.
  return {};
}

// A new client gets the backing as it is now, as far as that can be found out.
Status Export::follow_backing() {
  // A disk that has gone to another host may be on its way back.
  const Status ours = volume_->marks().check_owner();
  if (!ours) cache_.snapshots().let_go(volume_->id(), ours.error().message);
  if (!ours && handles_ == 1 && !volume_->report().dirty) {
    was_deposed_ = true;
    release();
    channel_->close();
    return {};
  }
  const BackingInfo known = channel_->backing()->info();
  Result<BackingInfo> now = channel_->look_again();
  if (known.validator != 0 && !now && now.error().code == EBUSY) {
    channel_->expect_size(known.size);  // Those in use make way for one.
    const Status connected = channel_->connect();
    if (!connected) now = connected.error();
  }
  if (known.validator != 0 && now.status().failed_with(Reason::kBackingRefuses)) return now.error();
  const bool is_new_version = now.status().failed_with(Reason::kBackingChanged) ||
                              (now && known.validator != 0 &&
                               (now->validator != known.validator || now->size != known.size));
  if (!is_new_version || volume_->report().dirty)
    return now && now->size != known.size ? follow_size(known.size, now->size) : Status();

  cache_.snapshots().let_go(volume_->id(), title_ + " has been published anew");
  if (handles_ != clients_)
    return Error{
        EBUSY,
        title_ + " has been published anew, and a command still uses the old version. Try again"};
  leave_old_version();
  return {};
}

void Export::leave_old_version() {
  ++*volume_->changes_found();
  hold_requests(true);
  release();
  channel_->close();
  hold_requests(false);
}

// What is fetched in the background has no client to bring the new version about.
Duration Export::renew() {
  const std::unique_lock turn(turn_, std::try_to_lock);
  if (turn && handles_ == 0 && channel_->has_met_new_version() && is_attached_ &&
      !volume_->report().dirty) {
    leave_old_version();
    channel_->start();
  }
  return kReviewInterval;
}

// A journal can be moved only once the backing is writable. Until then the disk keeps its size.
void Export::follow_growth() {
  if (!is_attached_ || !health().answers()) return;
  if (const Status followed = volume_->follow_growth(); !followed)
    log(Severity::kError,
        followed.error().during(title_ + " has grown, but its disk has not yet").message);
}

// If the backing has only grown, the volume grows with it. Anything else is judged as at a start,
// if nobody depends on the volume as it is.
Status Export::follow_size(ByteCount known, ByteCount size) {
  const bool is_free = handles_ == 1 && !volume_->report().dirty;
  const bool has_grown =
      size > known && !is_replaced() && !(is_free && looks_like_error_page(known, size));
  Status followed;
  if (has_grown) {
    channel_->expect_size(size);
    followed = channel_->connect();
    if (followed) return {};
  }
  if (is_free) {
    release();
    channel_->close();
    return {};
  }
  if (!has_grown) {
    log(Severity::kError, fmt::format("{} has changed from {} to {} bytes, and is served as it was "
                                      "while it has clients or dirty data",
                                      title_, known.value, size.value));
  }
  return followed;
}

bool Export::is_replaced() {
  if (!is_attached_ || request_.identity.medium == 0) return false;
  const Result<AttachRequest> now = describe(Urgency::kOptional);
  return now && now->identity.medium != request_.identity.medium;
}

// Lets writeback run, unless the backing takes no writes or another server is in the way.
bool Export::allow_writes() {
  if (!channel_->may_be_writable()) return false;
  // Many clients open for writing only to read, so the lock is put off until the first write,
  // unless a header is written now or writes will be absorbed.
  const bool locks = volume_->mode() == Mode::kWriteback || request_.has_header();
  const Status alone = locks ? volume_->marks().lock_as_writer() : Status();
  if (!alone) {
    log(Severity::kError, alone.error().during(title_ + " is read-only for now").message);
    return false;
  }
  if (had_a_writable_client_) volume_->marks().set_in_use(true);
  volume_->upkeep().allow_writes();
  return had_a_writer_ = takes_writes_ = true;
}

Status Export::check_writable() const {
  if (takes_writes_ && channel_->may_be_writable()) return {};
  return Error{EROFS, title_ + " has turned out to be read-only"};
}

void Export::drain_at_exit(const Progress& progress) {
  if (!had_a_writer_ || cache_.is_restarting() || cache_.settings().on_exit.get() != OnExit::kDrain)
    return;
  // It may have come back since the last attempt.
  if (!is_attached_ && !is_back()) return;
  if (const std::lock_guard hold(gate_); !takes_writes_) return;
  if (const ByteCount dirty = volume_->report().dirty)
    log(Severity::kNotice,
        fmt::format("writing {} of dirty data to {}", human_size(dirty), title_));
  const Status drained = volume_->upkeep().drain(progress);
  if (!drained && drained.error().code != ECANCELED)
    log(Severity::kError, drained.error().during("could not drain to " + title_).message);
}

void Export::leave(bool is_client) {
  // A new client is not kept waiting: it takes the dirty data over.
  if (is_client && --clients_ == 0 && !is_pinned_)
    drain_at_exit(
        [this](ByteCount, ByteCount) { return clients_ == 0 && !cache_.is_restarting(); });
  if (--handles_ != 0) return;
  const std::lock_guard hold(is_pinned_ ? gate_ : turn_);
  if (handles_ != 0) return;
  if (!is_pinned_) {
    release();
    channel_->close();
  } else if (!is_attached_) {
    release_volume();  // Commands such as `detach --force` need it to be idle.
  }
}

void Export::release() {
  channel_->stop();
  const std::lock_guard hold(gate_);
  release_volume();
  had_a_writer_ = had_a_writable_client_ = false;
}

void Export::release_volume() {
  if (!volume_) return;
  // A guest whose connection has dropped has not gone to the other host.
  const bool keeps_offer = !cache_.calls().is_stopping();
  if (const Status released = cache_.attacher().release(name_, keeps_offer); !released)
    log(Severity::kError, released.error().during("letting go of " + title_).message);
  is_attached_ = takes_writes_ = false;
  channel_->set_guard(nullptr);
  volume_.reset();
  request_ = {};
}

// The backing.

Result<AttachRequest> Export::describe(Urgency urgency) {
  const auto found = std::make_shared<Result<AttachRequest>>(AttachRequest());
  TRY(channel_->run_on_host(
      [found, describe = source_.describe] { return (*found = describe()).status(); }, urgency));
  AttachRequest request = std::move(**found);
  request.is_continued = is_continued_;
  request.force_run &= !was_deposed_;
  if (request.is_remote) return request;
  HostAccess& host = request.host;
  put_under_time_limit(host.lock, *channel_);
  put_under_time_limit(host.stamp, *channel_);
  put_under_time_limit(host.sync, *channel_);
  put_under_time_limit(host.marks, *channel_);
  put_under_time_limit(host.set_mark, *channel_);
  return request;
}

Status Export::verify(const std::shared_ptr<Backing>& connection, bool is_joining) {
  if (is_attached_) return volume_->verify(connection, is_joining);
  const std::lock_guard hold(gate_);
  const bool was_offline = volume_ != nullptr;
  hold_requests(true);
  // They are not held up for long by a backing that falls silent again.
  channel_->set_impatient(was_offline);
  const OnLeaving resume([this] {
    channel_->set_impatient(false);
    hold_requests(false);
  });
  const auto changes = was_offline ? volume_->changes_found() : nullptr;
  const OfflineTicket ticket{changes, changes ? changes->load() : 0};
  Status attached = attach(connection);

  if (!attached && was_offline && !cache_.find(name_)) {
    ++*changes;
    release_volume();
  }
  if (!attached && !is_outage(attached.error()) && !has_caller_)
    log(Severity::kError, attached.error().message);
  if (!ticket.check()) {
    log(Severity::kError, title_ +
                              " answers again, but not as it was cached. The clients that were "
                              "served offline get errors from now on, and must connect anew");
  }
  if (attached || !ticket.check()) is_offline_logged_ = false;
  return attached;
}

Status Export::attach(const std::shared_ptr<Backing>& connection) {
  Result<AttachRequest> request = describe(Urgency::kClient);
  TRY(request);
  request->backing = connection;
  Result<std::shared_ptr<Volume>> volume = cache_.attacher().attach(*request);
  TRY(volume);

  adopt(std::move(*volume), *request);
  is_attached_ = true;
  is_continued_ = false;
  channel_->accept();
  takes_writes_ = had_a_writer_ && allow_writes();
  volume_->preload(source_.preload);
  return {};
}

void Export::adopt(std::shared_ptr<Volume> volume, const AttachRequest& request) {
  volume_ = std::move(volume);
  channel_->set_guard(&volume_->monitor());
  request_ = request;
  request_.backing = nullptr;
}

// Serving offline.

bool Export::go_offline(const Error& cause) {
  if (cause.reason == Reason::kBackingRefuses) return false;  // That is an answer.
  if (volume_) return true;
  Result<AttachRequest> request = describe(Urgency::kOptional);
  if (!request || !request->may_be_offline) return false;
  request->backing = channel_->backing();
  Result<std::shared_ptr<Volume>> volume = cache_.attacher().attach_offline(*request);
  if (!volume) {
    log(Severity::kNotice, volume.error().during("nothing can be served offline").message);
    return false;
  }
  adopt(std::move(*volume), *request);
  // It can fetch nothing, but tells how much is local.
  volume_->preload({.fills = source_.preload.fills});
  if (!std::exchange(is_offline_logged_, true)) {
    cache_.calls().log_outage(Lock(cache_.calls().mutex), Severity::kNotice,
                              fmt::format("offline: only what is cached is served, and {} is tried "
                                          "again every few seconds ({})",
                                          title_, cause.message));
  }
  return true;
}

bool Export::is_back() {
  return channel_->health().state != BackingState::kSilent && channel_->connect();
}

void Export::hold_requests(bool holds) {
  Lock lock(mutex_);
  holds_requests_ = holds;
  changed_.notify_all();
  while (holds && requests_ != 0) changed_.wait(lock);
}

Status Export::begin_request(const OfflineTicket& ticket) {
  Lock lock(mutex_);
  while (holds_requests_) changed_.wait(lock);
  // A change that the judgement missed may be found later.
  TRY(ticket.check());
  ++requests_;
  return {};
}

void Export::end_request() {
  const Lock lock(mutex_);
  if (--requests_ == 0 && holds_requests_) changed_.notify_all();
}

}  // namespace bcache
