#include "tests/crash/checked_volume.h"

namespace bcache::sim {

void CheckedVolume::require(const Status& check, const char* promise) const {
  if (check || server_.dead) return;
  simulation_.fail(std::string("broken promise: ") + promise + ": " + check.error().message);
}

void CheckedVolume::trace(const char* request, ByteRange range, const Status* outcome) const {
  if (!Simulation::tracing()) return;
  std::string event = std::string(request) + " " + std::to_string(range.begin.value) + "+" +
                      std::to_string(range.length().value);
  if (outcome != nullptr) event += *outcome ? " done" : " failed: " + outcome->error().message;
  simulation_.trace((is_thin() ? "thin" : backing_->name() + "'s") + " volume: " + event);
}

Status CheckedVolume::read(Client& client, ByteRange range) {
  const CellRange covered = cells().covering(range);
  range = cells().bytes(covered);
  constexpr uint8_t kUntouched = 0xa5;
  ByteVector data(range.length().value, kUntouched);
  const Model::Watch watch(model_);
  trace("read", range);
  Status status = volume_->read(client, range.begin, data);
  trace("read", range, &status);
  if (status) require(model_.check_read(watch, covered, data), "a read gave wrong data");
  return status;
}

Status CheckedVolume::change(ChangeKind kind, CellRange range, bool fua,
                             const std::function<Status(Value)>& request) {
  static constexpr std::array kNames = {"write", "zero", "trim"};
  const TimePoint began = simulation_.now();
  const Value change = model_.begin_change(kind, range);
  const std::string name = Simulation::tracing() ? std::string(fua ? "FUA " : "") +
                                                       kNames.at(static_cast<size_t>(kind)) + " " +
                                                       std::to_string(change) + " at"
                                                 : "";
  if (cells().bytes(range).length() > kAtomicWrite) model_.waive_atomicity(change);
  has_had_large_write_ |= cells().bytes(range).widen_to(kSectorSize).length() >= kLargeWrite &&
                          kind != ChangeKind::kTrim;
  simulation_.origin().request = change;
  trace(name.c_str(), cells().bytes(range));
  Status status = request(change);
  trace(name.c_str(), cells().bytes(range), &status);
  simulation_.origin().request = 0;

  Answer answer = fua || server_.durable_writes_since <= began ? Answer::kDurable : Answer::kDone;
  if (!status) answer = status.error().code == ENOTSUP ? Answer::kRefused : Answer::kFailed;
  model_.end_change(change, answer);
  return status;
}

CellRange CheckedVolume::cells_at(ByteRange on_backing) const {
  const ByteRange data = on_backing.intersect(ByteRange::at(data_offset_, whole().end));
  return data.empty() ? CellRange()
                      : cells().covering({data.begin - data_offset_, data.end - data_offset_});
}

void CheckedVolume::note_sent(ByteRange on_backing, bool fails) {
  const Value change = simulation_.origin().request;
  const CellRange range = cells_at(on_backing);
  if (change == 0 || range.empty()) return;
  // After a failed attempt, the change either fails too, or is the cache's to keep.
  fails ? model_.waive_atomicity(change) : model_.note_sent(change, range);
}

void CheckedVolume::note_failed_write(ByteRange on_backing) {
  const Value change = simulation_.origin().request;
  if (change != 0 && !cells_at(on_backing).empty()) model_.note_failed_attempt(change);
}

void CheckedVolume::note_rescued(ByteRange on_backing) {
  model_.note_rescued(cells_at(on_backing), backing_->medium().visible(), data_offset_);
}

void CheckedVolume::note_dropped_flush(const Image& before, const Image& after) {
  if (!model_.unsettle(before, after, data_offset_)) return;
  ++losses_;
  for (Audience* audience : {&clients_, &operator_}) {
    if (!audience->owed) audience->owed = model_.tick();
  }
}

void CheckedVolume::note_stop(const Model::Watch& watch) {
  model_.flushed(watch);
  model_.deny_losses(watch, std::max(clients_.told, operator_.told));
}

Status CheckedVolume::ask(Audience& audience, const Model::Watch& watch,
                          const std::function<Status()>& request) {
  trace(audience.request, {});
  ++audience.asking;
  Status status = request();
  --audience.asking;
  trace(audience.request, {}, &status);
  if (!status) {
    audience.hear(model_.tick());
  } else if (audience.owed && *audience.owed < watch.began() && audience.asking == 0) {
    // Only then: another that is still under way may be carrying the news.
    require(Error{EIO, std::string("the next ") + audience.request + " succeeded"},
            "a lost write was not reported");
  }
  return status;
}

Status CheckedVolume::write(Client& client, ByteRange range, bool fua) {
  const CellRange covered = cells().covering(range);
  return change(ChangeKind::kWrite, covered, fua, [&](Value value) {
    return volume_->write(client, cells().bytes(covered).begin, cells().encode(value, covered),
                          fua);
  });
}

Status CheckedVolume::zero(ByteRange range, ZeroFlags flags, bool fua) {
  const CellRange covered = cells().covering(range);
  return change(ChangeKind::kZero, covered, fua,
                [&](Value) { return volume_->zero(cells().bytes(covered), flags, fua); });
}

Status CheckedVolume::trim(ByteRange range, bool fua) {
  const CellRange covered = cells().covering(range);
  return change(ChangeKind::kTrim, covered, fua,
                [&](Value) { return volume_->trim(cells().bytes(covered), fua); });
}

// Each report needs a failed flush of its own.
void CheckedVolume::excuse_reported_loss(uint64_t reports_before) {
  const uint64_t failed = is_thin() ? 0 : backing_->count(Lapse::kFailedFlush);
  if (failed + (server_.may_inherit_loss ? 1 : 0) <= reports_before)
    require(Error{EIO, "no flush of the backing has failed"}, "writes were reported lost");
  loss_reports_ = std::max(loss_reports_, reports_before + 1);
  server_.excuse(failed != 0 ? Excuse::kReportedLoss : Excuse::kInheritedLoss);
  model_.doubt_sent_changes(model_.tick());
}

Status CheckedVolume::flush() {
  const Model::Watch watch(model_);
  const uint64_t reports_before = loss_reports_;
  if (Status flushed = ask(clients_, watch, [&] { return volume_->flush(); }); !flushed) {
    if (flushed.failed_with(Reason::kWritesLost)) excuse_reported_loss(reports_before);
    return flushed;
  }
  // The flush that reports a loss may still be under way.
  if (clients_.asking != 0) model_.doubt_sent_changes(backing_flush_failed_);
  if (const Medium medium = is_thin() ? Medium() : backing_->medium(); medium.has_unflushed()) {
    model_.excuse_doubted(watch, [&](size_t cell) {
      const ByteRange bytes = cells().bytes({cell, cell + 1});
      return medium.is_unflushed({bytes.begin + data_offset_, bytes.end + data_offset_});
    });
  }
  model_.flushed(watch);
  model_.settle(std::min(clients_.told, watch.began()));
  if (clients_.asking == 0) model_.deny_losses(watch, clients_.told);
  return {};
}

Status CheckedVolume::block_status(ByteRange range) {
  const Model::Watch watch(model_);
  trace("block status", range);
  const auto runs = volume_->block_status({range, simulation_.chance().one_in(2)});
  TRY(runs);
  bool consecutive = !runs->empty();
  for (const Allocation& run : *runs) {
    consecutive &=
        run.range.begin == range.begin && !run.range.empty() && range.contains(run.range);
    range.begin = run.range.end;
    // The simulated backing's holes read as zeroes, so every hole must.
    if (!consecutive || (!run.hole && !run.zero)) continue;
    require(model_.check_zeroes(watch, cells().covering(run.range)),
            "block status calls data a hole or zero");
  }
  if (!consecutive) require(Error{EINVAL, "its runs do not fit the request"}, "block status");
  return {};
}

Status CheckedVolume::drain() {
  const Model::Watch watch(model_);
  TRY(ask(operator_, watch, [&] { return volume_->upkeep().drain(); }));
  if (is_thin()) return {};
  require(model_.check_backing(watch, backing_->medium().durable(), data_offset_),
          "the backing is incomplete after a drain");
  // What was moved or written around meanwhile may stay dirty, although the backing has it.
  if (!volume_->report().dirty) model_.drained(watch);
  return {};
}

Status CheckedVolume::detach() {
  // One that finds the volume detached does nothing, so only a failure says anything.
  ++operator_.asking;
  Status status = volume_->detachment().detach();
  --operator_.asking;
  if (!status) operator_.hear(model_.tick());
  return status;
}

Status CheckedVolume::read_everything() {
  const ByteCount step = simulation_.chance().pick({64_KiB, 128_KiB, 256_KiB});
  Status outcome;
  for (ByteRange rest = whole(); !rest.empty(); rest.begin += step) {
    if (Status status = read(rest.first(step)); !status) outcome = std::move(status);
  }
  require(model_.check_atomicity(), "a write that the cache took is torn");
  return outcome;
}

}  // namespace bcache::sim
