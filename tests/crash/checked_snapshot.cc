#include "tests/crash/checked_snapshot.h"

namespace bcache::sim {

Status CheckedSnapshot::take(const std::string& name) {
  SnapshotTable& table = rig_.cache().snapshots();
  rig_.simulation().trace("snapshot " + name);
  TRY(table.create(rig_.cache().find(volume_.unchecked().name()), name, name_ = name));
  taken_ = model_.tick();
  const Result<SnapshotTable::Handle> handle = table.open(name);
  if (handle) snapshot_ = handle->snapshot;
  return {};
}

bool CheckedSnapshot::lacks_room() {
  const Status whole = rig_.cache().snapshots().open(name_).status();
  return !whole && whole.error().message.find(" room ") != std::string::npos;
}

void CheckedSnapshot::check(CellRange range, ConstBytes data, const char* promise) {
  if (rig_.dead()) return;
  const auto fail = [&](const std::string& how) {
    rig_.simulation().fail("broken promise: snapshot " + name_ + " " + promise + ": " + how);
  };
  const Result<bool> is_old = model_.check_snapshot(watch_, taken_, range, data);
  if (!is_old) fail(is_old.error().message);
  reads_of_old_data_ += *is_old ? 1 : 0;
  const Cells& cells = model_.cells();
  for (size_t cell = range.begin; is_steady_ && cell < range.end; ++cell) {
    const auto found = cells.decode(cell, slice(data, cells.bytes(range), cells.bytes(cell)));
    if (seen_.emplace(cell, found).first->second != found)
      fail("byte " + std::to_string(cells.bytes(cell).begin.value) + " has changed");
  }
}

Status CheckedSnapshot::read(ByteRange range) {
  if (!snapshot_) return Error{EIO, "it was given up at once"};
  const CellRange covered = model_.cells().covering(range);
  range = model_.cells().bytes(covered);
  ByteVector data(range.length().value, 0xa5);
  TRY(snapshot_->read(range.begin, data));
  check(covered, data, "gave wrong data");
  return {};
}

Status CheckedSnapshot::block_status(ByteRange range) {
  if (!snapshot_) return Error{EIO, "it was given up at once"};
  const auto runs = snapshot_->block_status({range, rig_.simulation().chance().one_in(2)});
  TRY(runs);
  INVARIANT(!runs->empty());
  for (const Allocation& run : *runs) {
    INVARIANT(run.range.begin == range.begin && !run.range.empty() && range.contains(run.range));
    range.begin = run.range.end;
    const CellRange covered = model_.cells().covering(run.range);
    if (run.hole || run.zero)
      check(covered, ByteVector(model_.cells().bytes(covered).length().value), "calls data a hole");
  }
  return {};
}

}  // namespace bcache::sim
