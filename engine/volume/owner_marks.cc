#include "engine/volume/owner_marks.h"

namespace bcache {
namespace {

constexpr Duration kRenewalInterval = std::chrono::seconds(10);

}  // namespace

void OwnerMarks::attach(const VolumeRecord& record, Setup setup) {
  setup_ = std::move(setup);
  volume_ = {.id = record.id,
             .identity = record.identity,
             .backing_uuid = record.backing_uuid,
             .runs = record.runs};
  is_in_use_ = is_writer_ = has_claimed_ = is_noted_ = false;
  may_be_noted_ = record.dirty && !record.thin;
  next_attempt_ = {};
  is_labelled_ = record.kind() == BackingKind::kLabelled;
  renewals_ = record.traces.renewals;
  writes_renewed_ = monitor_.changes();
  next_renewal_ = store_.env.runtime.now() + kRenewalInterval;
}

void OwnerMarks::start(bool has_found_marks) {
  // A failure has been logged, and the dirty data must still get out.
  if (may_be_noted_ && !store_.devices.failed()) note_incomplete().ignore();
  const std::lock_guard turn(gate_);
  // One that stays asks for force again at the next start.
  if (has_found_marks && !may_be_noted_) monitor_.set_mark({}).ignore();
}

OwnerState OwnerMarks::resting_state() const {
  if (!is_in_use_ || volume_.backing_uuid.is_null()) return OwnerState::kComplete;
  const bool absorbs =
      session_.mode(store_) == Mode::kWriteback && !store_.devices.failed() && is_noted_;
  return absorbs ? OwnerState::kIncomplete : OwnerState::kInUse;
}

OwnerRecord OwnerMarks::own_record(OwnerState state) {
  const Superblock superblock = store_.superblocks.get();
  OwnerRecord record{
      superblock.uuid, superblock.run, volume_.id, {}, !volume_.backing_uuid.is_null(),
      renewals_,       state};
  for (size_t device = 0; device < kMaxDevices; ++device) {
    if (store_.devices.present(device))
      record.paths.push_back(store_.devices.device(device)->name());
  }
  return record;
}

Status OwnerMarks::lock_as_writer() const {
  return is_shared() ? Status() : setup_.host.lock(LockMode::kExclusive);
}

Status OwnerMarks::claim() {
  if (!setup_.header || session_.sharing == Sharing::kVisiting) return {};
  if (!has_claimed_) TRY(lock_as_writer());
  // Without the note, no data turns dirty.
  if (!has_claimed_ || is_in_use_) note_incomplete().ignore();
  TRY(setup_.header->raise(resting_state(), flusher_.flush_maker()));
  if (has_claimed_) return {};
  const std::lock_guard turn(renewing_);
  // From now on, a label with the token that was found is that of an older copy.
  if (!has_claimed_)
    update_traces([](Traces& traces) { traces.label_tokens[0] = traces.label_tokens[1]; });
  has_claimed_ = true;
  return {};
}

Status OwnerMarks::become_writer() {
  if (!is_writer_ && setup_.notes != nullptr) {
    const std::lock_guard turn(gate_);
    TRY(lock_as_writer());
    // A failure retires the cache, which then disowns all its clean data.
    if (const bool has_any = store_.volumes.doubt_parked(Lock(store_.env.metadata)); has_any)
      store_.checkpointer.checkpoint().ignore();
    // A header or a file's times show the next cache by themselves that there has been a writer.
    const bool needs_note = !is_writer_ && !may_be_noted_ && volume_.backing_uuid.is_null() &&
                            !volume_.identity.has_times;
    const Status noted =
        needs_note ? note_owner(*setup_.notes, setup_.places, own_record(OwnerState::kComplete))
                   : Status();
    if (!noted) {
      store_.env.runtime.log(
          Severity::kError,
          noted.error()
              .during("cannot note for this host's other caches that the backing is written")
              .message);
    }
    is_in_use_ = is_writer_ = true;
  }
  return claim();
}

Result<bool> OwnerMarks::raise() {
  if (!setup_.may_turn_dirty || !note_incomplete()) return false;
  TRY(store_.superblocks.announce_dirty());
  if (setup_.header) TRY(setup_.header->raise(OwnerState::kIncomplete, flusher_.flush_maker()));
  return true;
}

Status OwnerMarks::raise_during_flush() {
  if (setup_.header || !setup_.may_turn_dirty) return Error{EBUSY, "no data may turn dirty now"};
  TRY(note_incomplete());
  return store_.superblocks.announce_dirty();
}

// A failure is logged, and tried again now and then.
Status OwnerMarks::note_incomplete() {
  constexpr Duration kPause = std::chrono::seconds(5);
  Runtime& runtime = store_.env.runtime;
  if (is_noted_ || setup_.notes == nullptr) return {};
  const std::lock_guard turn(gate_);
  if (is_noted_) return {};
  TRY(still_ours());  // The note is the successor's then.
  if (runtime.now() < next_attempt_) return Error{EBUSY, problem()};

  Status noted = lock_as_writer();
  if (noted && runtime.upholds(Rule::kNoteBeforeDirty)) {
    may_be_noted_ = true;
    noted = note_owner(*setup_.notes, setup_.places, own_record(OwnerState::kIncomplete));
    if (!noted) {
      noted = noted.error().during(
          "cannot note in the state directory (BCACHE_STATE_DIR) that the backing is incomplete");
    }
  }
  if (noted && volume_.backing_uuid.is_null()) noted = put_mark();
  is_noted_ = static_cast<bool>(noted);
  const std::string problem =
      noted ? "" : "writes wait for the backing, even in writeback mode: " + noted.error().message;
  if (!noted) next_attempt_ = runtime.now() + kPause;
  if (!noted && problem != this->problem()) runtime.log(Severity::kError, problem);
  const Lock lock(mutex_);
  problem_ = problem;
  return noted;
}

// Not every filesystem takes one, and then the note has to do.
Status OwnerMarks::put_mark() {
  if (!store_.env.runtime.upholds(Rule::kMarkBeforeDirty)) return {};
  const Status marked = monitor_.set_mark(own_record(OwnerState::kIncomplete).encode());
  update_traces([&](Traces& traces) { traces.has_mark = static_cast<bool>(marked); });
  return marked || !is_outage(marked.error()) ? Status() : marked;
}

void OwnerMarks::note_complete() {
  const std::lock_guard turn(gate_);
  is_noted_ = may_be_noted_ = false;
  const OwnerRecord own = own_record(OwnerState::kComplete);
  // The note that this run is over stands in for a removal that fails.
  if (volume_.backing_uuid.is_null()) monitor_.set_mark({}).ignore();
  const Status released = release_owners(
      *setup_.notes, [&](const OwnerRecord& record) { return is_own(record, own.cache, volume_); });
  // The backing is complete all the same, and the cache's next start tries again.
  if (released) return;
  store_.env.runtime.log(
      Severity::kError,
      released.error().during("cannot note that the backing is complete again").message);
}

// Whatever rests on the change is logged after it. A cache that has failed logs neither.
bool OwnerMarks::update_traces(const std::function<void(Traces&)>& change) {
  Lock lock(store_.env.metadata);
  const VolumeRecord* record =
      store_.journal.wait_for_room(lock) ? store_.volumes.find(lock, volume_.id) : nullptr;
  if (record == nullptr) return false;
  Traces traces = record->traces;
  change(traces);
  if (traces != record->traces) store_.volumes.update(lock, TracesUpdate{volume_.id, traces});
  return true;
}

bool OwnerMarks::commit_traces(const std::function<void(Traces&)>& change) {
  if (!update_traces(change)) return false;
  Lock lock(store_.env.metadata);
  const bool commits = store_.env.runtime.upholds(Rule::kCommitTenure);
  return (!commits || store_.journal.commit(lock)) && !store_.devices.failed();
}

Status OwnerMarks::lower_header(OwnerState state) {
  const std::lock_guard turn(renewing_);
  const uint64_t writes = monitor_.changes();
  const bool reuses_token = std::exchange(has_token_pending_, true);
  RunId token = 0;
  const auto draw = [&](Traces& traces) {
    auto& [known, next] = traces.label_tokens;
    // One whose write has failed may be in the label, and so has to stay.
    if (known == next) next = std::max<RunId>(store_.env.runtime.random(), 1);
    token = next;
  };
  const bool has_token = is_labelled_ && commit_traces(draw);
  if (has_token) setup_.header->set_token(token);
  TRY(setup_.header->lower(state, flusher_.flush_maker()));
  if (has_token) update_traces([&](Traces& traces) { traces.label_tokens = {token, token}; });
  has_token_pending_ = false;
  if (!reuses_token) writes_renewed_ = writes;
  return {};
}

Status OwnerMarks::renew_note() {
  const std::lock_guard turn(renewing_);
  const uint64_t writes = monitor_.changes();
  if (!commit_traces([&](Traces& traces) { traces.renewals = renewals_ + 1; })) return {};
  const std::lock_guard noting(gate_);
  ++renewals_;
  TRY(note_owner(*setup_.notes, setup_.places,
                 own_record(may_be_noted_ ? OwnerState::kIncomplete : OwnerState::kComplete)));
  writes_renewed_ = writes;
  return {};
}

void OwnerMarks::renew(bool expects_writes) {
  if (expects_writes) writes_renewed_ = UINT64_MAX;
  // A write of a shared header could cross the other host's.
  if (monitor_.changes() == writes_renewed_ || volume_.identity.has_times || is_shared() ||
      store_.devices.failed())
    return;
  if (setup_.header && has_claimed_ && link_.health().answers())
    lower_header(OwnerState::kIncomplete).ignore();
  if (volume_.backing_uuid.is_null() && setup_.notes != nullptr) renew_note().ignore();
}

// A disk that nobody uses is left to spin down.
void OwnerMarks::watch(uint64_t client_requests) {
  if (setup_.header && std::exchange(requests_watched_, client_requests) != client_requests)
    setup_.header->glance(kOwnerCheckInterval * 5);
  if (store_.env.runtime.now() < next_renewal_) return;
  renew();
  next_renewal_ = store_.env.runtime.now() + kRenewalInterval;
}

Status OwnerMarks::check_owner() {
  if (!setup_.header) return {};
  setup_.header->glance(kOwnerCheckInterval);
  TRY(still_ours());
  return setup_.header->still_there();
}

Status OwnerMarks::settle(bool writable) {
  if (writable) TRY(claim());
  const auto lowers_header = [&] {
    return setup_.header && setup_.header->state() > resting_state();
  };
  // A note of a header stands for as long as that says anything.
  const auto lowers_note = [&] {
    return may_be_noted_ && (volume_.backing_uuid.is_null() || (has_claimed_ && !is_in_use_));
  };
  for (;;) {
    if (!(lowers_header() || lowers_note()) || !is_complete()) return {};
    // A flush may hang, so it is waited for here, and never while writes are held up.
    (void)std::lock_guard(flusher_.gate());

    const RangeLocks::Claim no_writes = writes_.lock(volume_.id.span());
    if (!is_complete()) return {};
    TRY(retirement_.commit(volume_.id));
    if (!is_complete()) return {};
    if (lowers_header()) TRY(lower_header(resting_state()));
    const std::unique_lock no_flush(flusher_.gate(), std::try_to_lock);
    if (!no_flush) continue;
    if (lowers_note() && is_complete()) note_complete();
    return {};
  }
}

Status OwnerMarks::set_detached(bool is_detached) {
  return setup_.header ? setup_.header->set_detached(is_detached, flusher_.flush_maker())
                       : Status();
}

bool OwnerMarks::is_complete() {
  if (store_.devices.failed()) return retirement_.left_behind(volume_.id.span()).empty();
  const Lock lock(store_.env.metadata);
  const VolumeRecord* record = store_.volumes.find(lock, volume_.id);
  return record == nullptr || !record->dirty;
}

std::string OwnerMarks::problem() const {
  const Lock lock(mutex_);
  return problem_;
}

}  // namespace bcache
