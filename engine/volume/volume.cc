#include "engine/volume/volume.h"

#include "engine/identity/decide.h"
#include "engine/volume/growth.h"

namespace bcache {
namespace {

constexpr ByteCount kLongestScatteredWrite = 32_KiB;
constexpr ByteCount kLongestTrimBesideSnapshot = 32_MiB;
// Of `memory`, for the profiles of all volumes together.
constexpr uint64_t kProfileShare = 32;

// Beside the writes, one for writeback's flush and one for the clients' writes'.
constexpr uint32_t kMostUpkeepThreads = kMaximumWritebackThreads + 2;

// Times a request, for as long as it lives.
class Stopwatch {
 public:
  Stopwatch(Environment& env, Distribution distribution)
      : env_(env), distribution_(distribution), began_(env.runtime.now()) {}
  ~Stopwatch() { env_.statistics.histograms[distribution_].record(env_.runtime.now() - began_); }

 private:
  Environment& env_;
  const Distribution distribution_;
  const TimePoint began_;
};

}  // namespace

Uuid Attachment::backing_uuid() const {
  return label ? label->as_found().uuid() : journaled ? journaled->disk() : Uuid();
}

std::shared_ptr<BackingHeader> Attachment::header() const {
  if (journaled) return {journaled, &journaled->ownership()};
  return label;
}

Volume::Volume(Store& store, Retirement& retirement, SnapshotTable& snapshots,
               const VolumeRecord& record, Attachment attachment, VolumeSession& session,
               std::function<bool()> make_room)
    : store_(store),
      retirement_(retirement),
      snapshots_(snapshots),
      id_(record.id),
      name_(record.name),
      thin_(record.thin),
      link_(std::move(attachment.link)),
      session_(session),
      counters_(session.counters),
      curve_account_(store.curve.account(id_.value)),
      flusher_(store.env, *link_, store.map, store.unflushed, session.losses,
               [this] { return marks_.raise_during_flush(); }),
      monitor_(store, retirement, *link_, flusher_, name_, *session.changes_found,
               [this] { monitor_job_.wake(); }),
      marks_(store, retirement, session, *link_, flusher_, monitor_, writes_),
      upkeep_(store, retirement, record, session, *link_, flusher_, monitor_, marks_,
              [this] {
                upkeep_job_.wake();
                return store_.env.dispatcher.is_running() && !upkeep_job_.is_stopped();
              }),
      filler_(store.env, store.map, store.curve, *link_, flusher_, writes_, counters_,
              [this] { upkeep_.note_change(false); }),
      prefetcher_(store, session, *link_, filler_),
      read_path_(store.env, store.devices, store.map, store.allocator, store.appraiser,
                 store.reader, store.mover, retirement, *link_, filler_, prefetcher_, counters_),
      status_path_(store.devices, store.map, *link_, filler_, read_path_),
      write_path_(store.env, store.devices, store.map, retirement, *link_, flusher_,
                  upkeep_.epochs(), counters_,
                  {.announce_dirty = [this] { return marks_.raise(); },
                   .changed = [this](bool urgent) { upkeep_.note_change(urgent); },
                   .make_room =
                       [this, collect = std::move(make_room)] {
                         // Epochs that go out make room. Any other write is here as a last resort.
                         const bool can_wait =
                             upkeep_.epochs() != nullptr && link_->health().answers();
                         return collect() || (!can_wait && snapshots_.make_room());
                       }}),
      warmer_(store, retirement, record, session, *link_, prefetcher_, writes_, administration_),
      hydrator_(store, session, *link_, filler_, prefetcher_, monitor_, backing_title(name_)),
      admission_(store, record, session, *link_, warmer_),
      detachment_(store, record, session, *link_, upkeep_, monitor_, marks_, writes_,
                  administration_),
      handover_(store, session, *link_, flusher_, monitor_, marks_, upkeep_, writes_),
      upkeep_job_(store.env.dispatcher, "bcache-wb", kMostUpkeepThreads,
                  [this] { return upkeep_.step(); }),
      monitor_job_(store.env.dispatcher, "bcache-monitor", 1, [this] { return watch(); }) {
  if (!thin_) link_->observe(monitor_);
  link_->budget().share_memory(store.buffers);
  link_->save_before_changes(std::bind_front(&SnapshotTable::before_backing_change, &snapshots));
  attach(record, std::move(attachment));
}

void Volume::attach(const VolumeRecord& record, Attachment attachment) {
  if (attachment.link) link_->take_over(*attachment.link);
  if (attachment.journaled) attachment.journaled->part().link().share_budget_of(*link_);
  was_found_as_owner_ = attachment.is_owner;
  takeover_ = std::move(attachment.takeover);
  monitor_.attach(record, attachment.host, attachment.is_flushed);
  marks_.attach(record, {attachment.notes, attachment.header(), attachment.places, attachment.host,
                         attachment.may_turn_dirty});
  upkeep_.attach(record, std::move(attachment.journaled));
  handover_.attach(attachment.host);
  hydrator_.end();
  dropped_ = std::move(attachment.dropped);
}

void Volume::preload(const PreloadOrder& order) {
  warmer_.expect(order.profile.get(), std::exchange(dropped_, {}));
  if (order.fills) hydrator_.begin();
}

Duration Volume::watch() {
  marks_.watch(upkeep_.measure().client_requests);
  handover_.watch();
  return monitor_.step();
}

Status Volume::read(Client& client, ByteCount offset, Bytes data) {
  Environment& env = store_.env;
  const Stopwatch stopwatch(env, Distribution::kReadTime);
  const ByteRange bytes = ByteRange::at(offset, size_of(data));
  env.statistics.histograms[Distribution::kReadSize].record(data.size());
  store_.devices.count_request();
  counters_.add(VolumeCounter::kReads);
  counters_.add(VolumeCounter::kReadBytes, bytes.length());
  if (bytes.empty()) return {};
  TRY(marks_.check_owner_if_reader());
  session_.reads.record(bytes, env.settings.memory.get() / kProfileShare);

  const SectorRange range = link_->sectors_covering(bytes);
  const Run run = detector_.observe(client, bytes, env.settings.sequential_merge.get());
  const auto bypass = admission_.bypass_reason(range, run, false);
  const ReadPlan plan{
      .fills = !thin_ && !bypass, .is_clients = true, .client = client.id, .run = run};

  const ByteRange sectors = bytes.widen_to(kSectorSize);
  const AlignedBuffer memory = sectors == bytes ? AlignedBuffer() : AlignedBuffer(sectors.length());
  const Bytes bounce = memory.bytes();
  const Result<Sector> fetched = read_path_.read(range, bounce.empty() ? data : bounce, plan);
  TRY(fetched);
  if (!bounce.empty()) copy_bytes(data, slice(bounce, sectors, bytes));

  const ByteCount missed = thin_ ? 0_B : std::min(to_bytes(*fetched), bytes.length());
  if (missed) admission_.note_miss(range, run);
  counters_.add(VolumeCounter::kHitBytes, bytes.length() - missed);
  using enum MissCurve::ReadKind;
  if (bypass) {
    counters_.add(*bypass, bytes.length());
    counters_.add(missed ? VolumeCounter::kBypassMisses : VolumeCounter::kBypassHits);
    if (*bypass == VolumeCounter::kBypassedSequential)
      store_.curve.record_read(curve_account_, range, kStreamed, *fetched);
  } else {
    counters_.add(missed ? VolumeCounter::kMisses : VolumeCounter::kHits);
    store_.curve.record_read(curve_account_, range, thin_ ? kThin : kCached,
                             thin_ ? Sector() : *fetched);
  }
  return {};
}

Route Volume::route_write(SectorRange range, const Run& run, ByteCount bytes) {
  if (thin_) return Route::kAbsorbOrFail;
  const bool absorbs = mode() == Mode::kWriteback;
  // Going around the cache would be no quicker, since it would mean waiting for all that is dirty.
  if (absorbs && upkeep_.epochs() != nullptr) return Route::kAbsorb;
  const std::optional<VolumeCounter> bypass = admission_.bypass_reason(range, run, true);
  if (!bypass) return absorbs ? Route::kAbsorb : Route::kThrough;
  if (*bypass != VolumeCounter::kBypassedFailed) counters_.add(*bypass, bytes);
  return absorbs ? Route::kAroundOrAbsorb : Route::kAround;
}

Status Volume::before_write() {
  TRY(marks_.still_ours());
  handover_.before_write();
  return marks_.become_writer();
}

// The caller has locked the range.
Result<bool> Volume::apply(const Change& change, Route route) {
  const bool may_absorb = route != Route::kThrough && route != Route::kAround;
  const uint64_t freed = snapshots_.freed();
  snapshots_.before_write(change.range, !may_absorb);
  Result<bool> absorbed = write_path_.apply(change, route);
  if (absorbed || !may_absorb || absorbed.error().code == ENOTSUP) return absorbed;
  // This write or another may have had them given up already.
  if (!snapshots_.make_room() && snapshots_.freed() == freed) return absorbed;
  return write_path_.apply(change, route);
}

// Makes a change, and stages it or makes it durable. `make` says whether the cache absorbed it.
template <typename Make>
Status Volume::change(ByteRange bytes, bool fua, const Make& make) {
  const bool durably = fua || store_.env.settings.durability.get() == Durability::kWrite;
  const uint64_t flush_failures = durably ? flusher_.failures() : 0;
  const Result<bool> absorbed = make();
  if (!absorbed) upkeep_.note_change(false);
  TRY(absorbed);
  if (!durably) return retirement_.stage(link_->sectors_covering(bytes));
  if (!*absorbed) TRY(flusher_.flush_write(flush_failures));
  return retirement_.commit_dirty(link_->sectors_covering(bytes));
}

Status Volume::write(Client& client, ByteCount offset, ConstBytes data, bool fua) {
  Environment& env = store_.env;
  const Stopwatch stopwatch(env, Distribution::kWriteTime);
  const ByteRange bytes = ByteRange::at(offset, size_of(data));
  env.statistics.histograms[Distribution::kWriteSize].record(data.size());
  store_.devices.count_request();
  counters_.add(VolumeCounter::kWrites);
  counters_.add(VolumeCounter::kWriteBytes, bytes.length());

  const Run run = detector_.observe(client, bytes, env.settings.sequential_merge.get());
  // Such writes of all clients share a bucket, so that one request to the device commits them.
  const bool is_scattered = run.length <= std::min(bytes.length(), kLongestScatteredWrite);
  return change(bytes, fua, [&] {
    Result<bool> absorbed = write_bytes(bytes, data, run, is_scattered ? 0 : client.id);
    if (absorbed && *absorbed) {
      counters_.add(VolumeCounter::kAbsorbedWrites);
      counters_.add(VolumeCounter::kAbsorbedBytes, bytes.length());
    }
    return absorbed;
  });
}

Result<bool> Volume::write_bytes(ByteRange bytes, ConstBytes data, const Run& run,
                                 uint64_t client) {
  if (bytes.empty()) return true;
  TRY(before_write());
  const SectorRange range = link_->sectors_covering(bytes);
  const RangeLocks::Claim claim = writes_.lock(range);

  // The rest of a sector that is written in part is read first, under the same lock.
  const ByteRange sectors = bytes.widen_to(kSectorSize);
  const AlignedBuffer memory = sectors == bytes ? AlignedBuffer() : AlignedBuffer(sectors.length());
  const Bytes bounce = memory.bytes();
  if (!bounce.empty()) {
    const SectorRange head = range.first(Sector(1));
    const SectorRange tail{range.end - Sector(1), range.end};
    const bool needs_head = bytes.begin != sectors.begin;
    if (needs_head) TRY(read_path_.read(head, slice(bounce, range, head), {}));
    if (bytes.end != sectors.end && (tail != head || !needs_head)) {
      TRY(read_path_.read(tail, slice(bounce, range, tail), {}));
    }
    copy_bytes(slice(bounce, sectors, bytes), data);
    data = bounce;
  }
  const Route route = route_write(range, run, bytes.length());
  Result<bool> absorbed = apply({.range = range, .data = data, .client = client}, route);
  const bool is_cached =
      route == Route::kAbsorb || route == Route::kThrough || (absorbed && *absorbed);
  if (!thin_) is_cached ? store_.curve.record_fill(range) : store_.curve.forget(range);
  return absorbed;
}

Status Volume::zero(ByteRange bytes, ZeroFlags flags, bool fua) {
  store_.devices.count_request();
  counters_.add(VolumeCounter::kZeroes);
  return change(bytes, fua, [&] { return zero_bytes(bytes, flags); });
}

Result<bool> Volume::zero_bytes(ByteRange bytes, ZeroFlags flags) {
  TRY(before_write());
  const SectorRange range = link_->sectors_within(bytes);
  const ByteRange whole = range.empty() ? ByteRange{bytes.end, bytes.end} : link_->bytes_of(range);
  bool absorbed = true;
  if (flags.fast && !thin_ && mode() != Mode::kWriteback && snapshots_.has_any_of(id_))
    return Error{ENOTSUP, "a snapshot needs a copy first"};
  // A short one with ragged edges goes as one write, and so stays atomic. That is not what a fast
  // zero asks for, unless the cache takes it.
  const bool may_be_written = !flags.fast || mode() == Mode::kWriteback;
  if (whole != bytes && bytes.length() <= kAtomicWrite && may_be_written) {
    return write_bytes(bytes, AlignedBuffer::zeroes(bytes.length()).bytes(), {}, 0);
  }
  if (!range.empty()) {
    const RangeLocks::Claim claim = writes_.lock(range);
    store_.curve.forget(range);
    const Mode mode = this->mode();
    // A thin volume reads as zero wherever it has no keys.
    const Route route = thin_                         ? Route::kAround
                        : mode == Mode::kWriteback    ? Route::kAbsorb
                        : mode == Mode::kWritethrough ? Route::kThrough
                                                      : Route::kAround;
    const Result<bool> applied = apply({Change::Kind::kZero, range, {}, flags}, route);
    TRY(applied);
    absorbed = *applied;
  }
  for (const ByteRange edge : {ByteRange{bytes.begin, whole.begin}, {whole.end, bytes.end}}) {
    const Result<bool> applied = write_bytes(edge, ByteVector(edge.length().value), {}, 0);
    TRY(applied);
    absorbed &= *applied;
  }
  return absorbed;
}

Status Volume::trim(ByteRange bytes, bool fua) {
  store_.devices.count_request();
  counters_.add(VolumeCounter::kTrims);
  TRY(before_write());
  const SectorRange whole = link_->sectors_within(bytes);
  const SectorRange range = whole.empty() || !can_trim() ? SectorRange() : link_->trimmable(whole);
  if (range.empty()) return {};
  // It is only a hint, and not worth a long copy or a snapshot's room.
  if (bytes.length() > kLongestTrimBesideSnapshot && !thin_ && snapshots_.has_any_of(id_))
    return {};
  return change(bytes, fua, [&] {
    const RangeLocks::Claim claim = writes_.lock(range);
    store_.curve.forget(range);
    const bool absorbs = !thin_ && mode() == Mode::kWriteback;
    return apply({Change::Kind::kTrim, range}, absorbs ? Route::kAroundOrAbsorb : Route::kAround);
  });
}

Status Volume::flush() {
  const Stopwatch stopwatch(store_.env, Distribution::kFlushTime);
  counters_.add(VolumeCounter::kFlushes);
  // qemu flushes once more when it closes a disk that has migrated.
  if (!upkeep_.is_handed_over()) TRY(marks_.still_ours());
  // The backing first, so that the same entry clears the marks of what it has flushed.
  Status flushed = flusher_.flush_writes(BackingFlusher::Audience::kClients);
  if (!flushed) upkeep_.note_change(false);
  TRY(retirement_.commit_dirty(id_.span()));
  return flushed;
}

Result<std::vector<Allocation>> Volume::block_status(StatusQuery query) {
  TRY(marks_.still_ours());
  const bool remembers = !thin_ && mode() != Mode::kNone && !store_.env.settings.write_only.get() &&
                         !store_.devices.failed() && link_->info().can_report_holes;
  return status_path_.block_status(query, remembers);
}

Status Volume::follow_growth() {
  // A retired cache cannot record a new size.
  if (store_.devices.failed()) return {};
  Epochs* const epochs = upkeep_.epochs();
  const bool moves_journal = epochs != nullptr && upkeep_.writes_allowed() &&
                             session_.sharing == Sharing::kNone && epochs->backing() != nullptr &&
                             epochs->backing()->has_journal_to_move();
  if (!moves_journal && link_->info().size <= size()) return {};
  const std::lock_guard turn(administration_);
  if (moves_journal) {
    TRY(marks_.claim());
    TRY(handover_.unless_shared([&] { return epochs->move_journal(); }));
  }
  return bcache::follow_growth(store_, *link_, writes_, epochs != nullptr);
}

Result<Snapshot::Source> Volume::as_snapshot_source() {
  TRY(marks_.still_ours());
  if (session_.sharing == Sharing::kVisiting)
    return Error{EPERM, "the disk is another host's until a client writes to it here"};
  const auto check = [this, failures = flusher_.failures(),
                      changes = session_.changes_found->load()](bool asks) -> Status {
    TRY(asks ? handover_.check_alone() : marks_.still_ours());
    if (*session_.changes_found != changes)
      return Error{ESTALE, "something else has changed the backing"};
    if (flusher_.failures() != failures) return Error{EIO, "a flush of the backing has failed"};
    return {};
  };
  return Snapshot::Source{*link_, filler_, read_path_, status_path_, writes_, check};
}

void Volume::start_work() {
  for (Job* job : jobs()) job->start();
  if (!thin_) monitor_job_.start();
}

void Volume::stop_work() {
  monitor_job_.stop();
  for (Job* job : jobs()) job->stop();
}

VolumeReport report_record(const VolumeRecord& record) {
  const VolumeState state =
      record.dirty && !record.thin ? VolumeState::kDirty : VolumeState::kClean;
  VolumeReport report{
      .name = record.name,
      .label = record.label,
      .id = record.identity.id,
      .served_as = record.identity.command,
      .voucher = std::string(voucher_of(record)),
      .warning =
          record.accepts_any_backing
              ? "it has been vouched for in advance: the next backing is accepted, whatever it is"
          : record.disputed ? "something else changed the backing while it was being served"
                            : "",
      .size = record.size,
      .state = record.forced ? VolumeState::kInconsistent : state,
      .thin = record.thin,
      .is_volatile = record.identity.is_volatile,
      .disputed = record.disputed,
      .kind = record.kind(),
      .dirty = std::min(to_bytes(record.dirty), record.size),
      .pinned = std::min(to_bytes(record.pins.total()), record.size)};
  if (!record.epochs) return report;
  report.reserved = record.epochs->reserved;
  if (!record.dirty || record.epochs->began.empty()) return report;
  report.epochs_waiting = record.epochs->began.size();
  report.behind_since = record.epochs->began.front();
  return report;
}

VolumeReport Volume::report() const {
  VolumeReport report{.name = name_, .size = size(), .state = VolumeState::kNoCache};
  {
    const Lock lock(store_.env.metadata);
    if (const VolumeRecord* record = store_.volumes.find(lock, id_))
      report = report_record(*record);
  }
  if (store_.devices.failed() && !thin_) {
    ByteCount left;
    for (const SectorRange range : retirement_.left_behind(link_->sectors()))
      left += to_bytes(range.length());
    report.dirty = std::min(report.dirty, left);
    report.state = report.dirty ? VolumeState::kDirty : VolumeState::kNoCache;
  }
  if (marks_.is_forced()) report.state = VolumeState::kInconsistent;
  const ByteCount readahead = store_.env.settings.readahead.get();
  report.mode = mode();
  report.attached = true;
  report.takeover = takeover_;
  report.handover = handover_.describe();
  report.offline = link_->is_offline();
  if (const std::string dispute = monitor_.dispute(); !dispute.empty()) {
    report.warning = dispute;
    report.disputed = true;
  }
  if (report.warning.empty()) report.warning = marks_.problem();
  upkeep_.describe(report);
  report.profile_left = prefetcher_.left(Purpose::kExpected);
  report.fill = hydrator_.report();
  report.readahead = readahead != kAutoSize          ? readahead
                     : link_->read_model().is_slow() ? prefetcher_.fetch_size()
                                                     : read_path_.usual_margin();
  report.backing_latency = link_->read_model().latency();
  report.counters = counters_.snapshot();
  return report;
}

}  // namespace bcache
