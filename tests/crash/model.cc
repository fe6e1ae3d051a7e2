#include "tests/crash/model.h"

namespace bcache::sim {

Model::Model(std::shared_ptr<const Cells> cells)
    : cells_(std::move(cells)),
      histories_(cells_->all().end, History{{.sent = true}}),
      changes_(1) {}

void Model::prune(History& history) const {
  const Tick oldest_watch = watches_.empty() ? now_ : *watches_.begin();
  std::erase_if(history, [&](const Version& version) {
    return version.last_seen() < oldest_watch && !survives_crash(version);
  });
}

Value Model::begin_change(ChangeKind kind, CellRange range) {
  const auto change = static_cast<Value>(changes_.size());
  const bool trim = kind == ChangeKind::kTrim;
  changes_.push_back({range, ++now_, kind == ChangeKind::kWrite, false, trim});
  const Value written = kind == ChangeKind::kWrite ? change : kZeroes;
  timeline_.begin(range, trim ? kAnything : written, now_);
  for (size_t cell = range.begin; cell < range.end; ++cell) {
    prune(histories_[cell]);
    histories_[cell].push_back(
        {.change = change, .value = trim ? kAnything : written, .ended = kNotYet, .trim = trim});
  }
  return change;
}

void Model::note_sent(Value change, CellRange range) {
  waive_atomicity(change);
  // One that was given up on, and has succeeded without the backing, is still the cache's to keep.
  if (changes_[change].ended != kNotYet && !changes_[change].doubted) return;
  changes_[change].sent = true;
  range = range.intersect(changes_[change].range);
  for (size_t cell = range.begin; cell < range.end; ++cell) {
    for (Version& version : histories_[cell]) version.sent |= version.change == change;
  }
}

void Model::note_failed_attempt(Value change) {
  if (changes_[change].ended != kNotYet) return;
  const CellRange range = changes_[change].range;
  for (size_t cell = range.begin; cell < range.end; ++cell) {
    for (Version& version : histories_[cell]) version.sent &= version.change != change;
  }
}

void Model::note_rescued(CellRange range, const Image& backing, ByteCount data_offset) {
  for (size_t cell = range.begin; cell < range.end; ++cell) {
    const std::optional<Value> write = value_on(backing, data_offset, cell);
    if (!write || *write >= changes_.size()) continue;
    if (!changes_[*write].durable && changes_[*write].ended >= durable_before_)
      waive_atomicity(*write);
  }
}

void Model::end_change(Value change, Answer answer) {
  const CellRange range = changes_[change].range;
  const Tick began = changes_[change].began;
  const bool durable = changes_[change].durable = answer == Answer::kDurable;
  const bool is_cached = !changes_[change].sent && !changes_[change].trim;
  changes_[change].ended = ++now_;
  timeline_.end(change, answer == Answer::kFailed, now_);
  if (answer == Answer::kRefused) timeline_.refuse(change);
  if (durable) timeline_.make_durable(change, now_);
  if (answer == Answer::kFailed) waive_atomicity(change);
  changes_[change].doubted |= answer == Answer::kFailed;
  for (size_t cell = range.begin; cell < range.end; ++cell) {
    if (answer == Answer::kRefused) {
      std::erase_if(histories_[cell], [&](const Version& old) { return old.change == change; });
      continue;
    }
    for (Version& version : histories_[cell]) {
      if (version.change == change) version.ended = now_;
      if (version.ended > began || answer == Answer::kFailed) continue;
      version.replaced = std::min(version.replaced, now_);
      version.is_overwritten = true;
      version.durably_replaced |= durable;
      if (is_cached) version.shadowed = std::min(version.shadowed, now_);
      // A change that was under way at the drop may have been dropped too.
      if (began > version.revived || durable || is_cached)
        version.revived_until = std::min(version.revived_until, now_);
    }
  }
}

void Model::flushed(const Watch& watch) {
  durable_before_ = std::max(durable_before_, watch.began());
  timeline_.flush(watch.began(), ++now_);
}

std::string Model::describe(size_t cell, std::optional<Value> found, Tick since) const {
  const auto name = [](Value value) -> std::string {
    if (value == kAnything) return "a trim";
    return value == kZeroes ? "zeroes" : "write " + std::to_string(value);
  };
  std::string text = "byte " + std::to_string(cells_->bytes(cell).begin.value) + " holds " +
                     (found ? name(*found) : "bytes never written there") + ", not";
  const char* separator = " ";
  for (const Version& version : histories_[cell]) {
    if (version.last_seen() >= since)
      text += std::exchange(separator, " or ") + name(version.value);
  }
  return text;
}

Status Model::check_cell(size_t cell, std::optional<Value> found, Tick since) const {
  if (found) {
    for (const Version& version : histories_[cell]) {
      if (version.explains(*found, since)) return {};
    }
  }
  return Error{kDamaged, describe(cell, found, since)};
}

// A change still under way may be seen and then not seen, so it teaches nothing. Nor does a
// cell with a revived version.
void Model::learn(History& history, Value found, Tick since) {
  if (since < settled_at_) return;
  Tick newest = 0;
  for (const Version& version : history) {
    if (version.revived_until >= since) return;
    if (version.explains(found, since)) newest = std::max(newest, version.ended);
  }
  if (newest >= since) return;
  // Then it says nothing of what a trim beside that write left.
  const bool was_written = std::ranges::any_of(history, [&](const Version& version) {
    return !version.trim && version.explains(found, since);
  });
  for (Version& version : history) {
    // What was read after one crash must outlast the next.
    const bool is_settled = std::max(newest, version.ended) <= crashed_at_;
    if (version.replaced <= crashed_at_) version.durably_replaced |= is_settled;
    if (version.ended >= since || version.replaced < since) continue;
    if (version.explains(found, since)) {
      if (!was_written && std::exchange(version.value, found) == kAnything)
        version.open_until = now_;
    } else {
      version.replaced = std::min(version.replaced, now_);
      version.durably_replaced |= is_settled;
    }
  }
}

Status Model::check_read(const Watch& watch, CellRange range, ConstBytes data) {
  ++now_;
  const ByteRange whole = cells_->bytes(range);
  for (size_t cell = range.begin; cell < range.end; ++cell) {
    const auto found = cells_->decode(cell, slice(data, whole, cells_->bytes(cell)));
    History& history = histories_[cell];
    if (history.size() == 1 && history[0].value == found) continue;
    TRY(check_cell(cell, found, watch.began()));
    learn(history, *found, watch.began());
  }
  return {};
}

Status Model::check_zeroes(const Watch& watch, CellRange range) const {
  for (size_t cell = range.begin; cell < range.end; ++cell) {
    TRY(check_cell(cell, kZeroes, watch.began()));
  }
  return {};
}

Result<bool> Model::check_snapshot(const Watch& watch, Tick taken, CellRange range,
                                   ConstBytes data) const {
  bool is_old = false;
  const ByteRange whole = cells_->bytes(range);
  for (size_t cell = range.begin; cell < range.end; ++cell) {
    const auto found = cells_->decode(cell, slice(data, whole, cells_->bytes(cell)));
    const auto version = std::ranges::find_if(histories_[cell], [&](const Version& each) {
      return found && changes_[each.change].began < taken && each.explains(*found, watch.began());
    });
    if (version == histories_[cell].end())
      return Error{kDamaged, describe(cell, found, watch.began())};
    is_old |= version->replaced != kNotYet;
  }
  return is_old;
}

std::optional<Value> Model::value_on(const Image& backing, ByteCount data_offset,
                                     size_t cell) const {
  std::array<uint8_t, kSectorSize.value> sector;  // NOLINT(*-member-init)
  const ByteRange place = cells_->bytes(cell);
  const Bytes content = Bytes(sector).first(place.length().value);
  backing.read(data_offset + place.begin, content);
  return cells_->decode(cell, content);
}

Status Model::check_backing(const Watch& watch, const Image& backing, ByteCount data_offset) const {
  for (size_t cell = 0; cell < histories_.size(); ++cell) {
    TRY(check_cell(cell, value_on(backing, data_offset, cell), watch.began()));
  }
  return {};
}

Status Model::check_atomicity() const {
  std::vector<bool> present(changes_.size());
  std::vector<Tick> newest(histories_.size());
  for (size_t cell = 0; cell < histories_.size(); ++cell) {
    size_t possible = 0;
    Value change = 0;
    for (const Version& version : histories_[cell]) {
      if (version.replaced != kNotYet) continue;
      ++possible;
      change = version.change;
      newest[cell] = std::max(newest[cell], version.ended);
    }
    if (possible == 1) present[change] = true;
  }
  for (Value change = 0; change < changes_.size(); ++change) {
    if (!present[change] || !changes_[change].atomic) continue;
    const CellRange range = changes_[change].range;
    for (size_t cell = range.begin; cell < range.end; ++cell) {
      if (newest[cell] > changes_[change].began) continue;
      return Error{kDamaged, "write " + std::to_string(change) + " is there, but not at byte " +
                                 std::to_string(cells_->bytes(cell).begin.value)};
    }
  }
  return {};
}

bool Model::may_be_dirty(const Watch& watch, CellRange range) const {
  for (size_t cell = range.begin; cell < range.end; ++cell) {
    for (const Version& version : histories_[cell]) {
      if (!version.sent && version.ended >= watch.drained_before_) return true;
    }
  }
  return false;
}

bool Model::unsettle(const Image& before, const Image& after, ByteCount data_offset) {
  ++now_;
  // That the loss is reported is for CheckedVolume to see to.
  for (Value change = 0; change < changes_.size(); ++change) {
    if (changes_[change].sent) timeline_.doubt(change);
  }
  bool has_lost = false;
  for (size_t cell = 0; cell < histories_.size(); ++cell) {
    const std::optional<Value> was = value_on(before, data_offset, cell);
    const std::optional<Value> is = value_on(after, data_offset, cell);
    if (was == is) continue;
    for (Version& version : histories_[cell]) {
      if (version.value == was && std::exchange(version.sent, false))
        has_lost |= version.value != kZeroes && version.ended != kNotYet && !version.trim &&
                    !changes_[version.change].doubted;
      if (!survives_crash(version) || (version.value != is && version.value != kAnything)) continue;
      version.revived = now_;
      version.revived_until = version.shadowed;
      unsettled_.insert(cell);
    }
  }
  return has_lost;
}

void Model::settle(Tick reported) {
  for (const size_t cell : unsettled_) {
    for (Version& version : histories_[cell]) {
      if (version.revived == 0 || version.revived > reported) continue;
      version.replaced = version.last_seen();
      version.ended = std::max(version.ended, version.revived);
      version.end_revival();
      settled_at_ = ++now_;
    }
  }
  std::erase_if(unsettled_, [&](size_t cell) {
    return std::ranges::none_of(histories_[cell], &Version::revived);
  });
}

void Model::doubt_sent_changes(Tick limit) {
  for (Value number = 0; number < changes_.size() && changes_[number].began < limit; ++number) {
    Change& change = changes_[number];
    change.doubted |= change.sent && !change.durable && change.ended >= durable_before_;
    if (change.doubted) timeline_.doubt(number);
  }
}

void Model::excuse_doubted(const Watch& watch, const std::function<bool(size_t)>& is_unflushed) {
  for (size_t cell = 0; cell < histories_.size(); ++cell) {
    Tick last_sound = 0;
    Tick last_doubted = 0;
    for (const Version& version : histories_[cell]) {
      const Change& change = changes_[version.change];
      if (change.doubted) last_doubted = std::max(last_doubted, change.ended);
      // No flush vouches for a write from before the last crash, which that may have undone.
      if (!change.doubted && change.began > crashed_at_ && change.ended < watch.began())
        last_sound = std::max(last_sound, change.began);
    }
    if (last_doubted <= last_sound || !is_unflushed(cell)) continue;
    for (Version& version : histories_[cell]) {
      if (survives_crash(version) && changes_[version.change].ended >= last_sound)
        version.replaced = kNotYet;
    }
  }
}

void Model::deny_losses(const Watch& watch, Tick reported) {
  for (const size_t cell : unsettled_) {
    for (Version& version : histories_[cell]) {
      // The client has been told of that one already, even if a read has found it since.
      const auto is_doubted_successor = [&](const Version& other) {
        const Change& change = changes_[other.change];
        return change.doubted && (change.ended >= version.replaced || other.replaced == kNotYet);
      };
      if (version.revived > reported && version.replaced < watch.began() &&
          std::ranges::none_of(histories_[cell], is_doubted_successor)) {
        version.end_revival();
      }
    }
  }
}

Model Model::crashed(Crash crash) const {
  Model after = *this;
  after.watches_.clear();
  after.unsettled_.clear();
  after.drained_before_ = 0;  // That data was clean may not have been committed.
  after.crashed_at_ = ++after.now_;
  after.timeline_.crash(after.now_);
  for (History& history : after.histories_) {
    std::erase_if(history, [&](const Version& version) { return !survives_crash(version); });
    for (Version& version : history) {
      if (version.trim && version.ended >= durable_before_) version.value = kAnything;
      version.trim = false;
      version.ended = std::min(version.ended, after.now_);
      version.is_overwritten &= crash == Crash::kKill && version.revived == 0;
      if (!version.is_overwritten) version.replaced = version.shadowed = kNotYet;
      version.end_revival();
    }
  }
  return after;
}

}  // namespace bcache::sim
