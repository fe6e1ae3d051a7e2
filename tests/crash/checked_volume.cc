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
  changing_[&Fiber::current()] = change;
  trace(name.c_str(), cells().bytes(range));
  Status status = request(change);
  trace(name.c_str(), cells().bytes(range), &status);
  changing_.erase(&Fiber::current());

  Answer answer = fua || server_.durable_writes_since <= began ? Answer::kDurable : Answer::kDone;
  if (!status) answer = status.error().code == ENOTSUP ? Answer::kRefused : Answer::kFailed;
  model_.end_change(change, answer);
  return status;
}

void CheckedVolume::note_backing_write() {
  const auto change = changing_.find(&Fiber::current());
  if (change != changing_.end()) model_.waive_atomicity(change->second);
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

Status CheckedVolume::flush() {
  const Model::Watch watch(model_);
  trace("flush", {});
  Status status = volume_->flush();
  trace("flush", {}, &status);
  if (status) model_.flushed(watch);
  return status;
}

Status CheckedVolume::block_status(ByteRange range) {
  const Model::Watch watch(model_);
  trace("block status", range);
  const auto runs = volume_->block_status(range);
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
  trace("drain", {});
  Status status = volume_->upkeep().drain();
  trace("drain", {}, &status);
  if (!status || is_thin()) return status;
  require(model_.check_backing(watch, backing_->medium().durable(), data_offset_),
          "the backing is incomplete after a drain");
  return {};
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
