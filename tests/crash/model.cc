#include "tests/crash/model.h"

namespace bcache::sim {

Model::Model(std::shared_ptr<const Cells> cells)
    : cells_(std::move(cells)), histories_(cells_->all().end, History(1)), changes_(1) {}

void Model::prune(History& history) const {
  const Tick oldest_watch = watches_.empty() ? now_ : *watches_.begin();
  std::erase_if(history, [&](const Version& version) {
    return version.replaced < oldest_watch && !survives_crash(version);
  });
}

Value Model::begin_change(ChangeKind kind, CellRange range) {
  const auto change = static_cast<Value>(changes_.size());
  changes_.push_back({range, ++now_, kind == ChangeKind::kWrite});
  const bool trim = kind == ChangeKind::kTrim;
  const Value written = kind == ChangeKind::kWrite ? change : kZeroes;
  for (size_t cell = range.begin; cell < range.end; ++cell) {
    prune(histories_[cell]);
    histories_[cell].push_back(
        {.change = change, .value = trim ? kAnything : written, .ended = kNotYet, .trim = trim});
  }
  return change;
}

void Model::end_change(Value change, Answer answer) {
  const CellRange range = changes_[change].range;
  const Tick began = changes_[change].began;
  ++now_;
  if (answer == Answer::kFailed) waive_atomicity(change);
  for (size_t cell = range.begin; cell < range.end; ++cell) {
    if (answer == Answer::kRefused) {
      std::erase_if(histories_[cell], [&](const Version& old) { return old.change == change; });
      continue;
    }
    for (Version& version : histories_[cell]) {
      if (version.change == change) version.ended = now_;
      if (version.ended > began || answer == Answer::kFailed) continue;
      version.replaced = std::min(version.replaced, now_);
      version.durably_replaced |= answer == Answer::kDurable;
    }
  }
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
    if (version.replaced >= since) text += std::exchange(separator, " or ") + name(version.value);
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

// A change still under way may be seen and then not seen, so it teaches nothing.
void Model::learn(History& history, Value found, Tick since) {
  Tick newest = 0;
  for (const Version& version : history) {
    if (version.explains(found, since)) newest = std::max(newest, version.ended);
  }
  if (newest >= since) return;
  // Then it says nothing of what a trim beside that write left.
  const bool was_written = std::ranges::any_of(history, [&](const Version& version) {
    return !version.trim && version.explains(found, since);
  });
  for (Version& version : history) {
    if (version.ended >= since || version.replaced < since) continue;
    if (version.explains(found, since)) {
      if (!was_written && std::exchange(version.value, found) == kAnything)
        version.open_until = now_;
    } else {
      version.replaced = std::min(version.replaced, now_);
      // What was read after one crash must outlast the next.
      version.durably_replaced |= std::max(newest, version.ended) <= crashed_at_;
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

Status Model::check_backing(const Watch& watch, const Image& backing, ByteCount data_offset) const {
  std::array<uint8_t, kSectorSize.value> sector{};
  for (size_t cell = 0; cell < histories_.size(); ++cell) {
    const ByteRange place = cells_->bytes(cell);
    const Bytes content = Bytes(sector).first(place.length().value);
    backing.read(data_offset + place.begin, content);
    TRY(check_cell(cell, cells_->decode(cell, content), watch.began()));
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
    const auto& [range, began, atomic] = changes_[change];
    if (!present[change] || !atomic) continue;
    for (size_t cell = range.begin; cell < range.end; ++cell) {
      if (newest[cell] > began) continue;
      return Error{kDamaged, "write " + std::to_string(change) + " is there, but not at byte " +
                                 std::to_string(cells_->bytes(cell).begin.value)};
    }
  }
  return {};
}

void Model::unsettle() {
  for (History& history : histories_) {
    const auto at_risk = [&](const Version& version) { return survives_crash(version); };
    const bool several = std::ranges::count_if(history, at_risk) > 1;
    for (Version& version : history) {
      if (!at_risk(version)) continue;
      if (version.trim && version.ended >= durable_before_) version.value = kAnything;
      if (several || version.value == kAnything) version.ended = version.replaced = kNotYet;
    }
  }
}

void Model::settle() {
  ++now_;
  for (History& history : histories_) {
    for (Version& version : history) version.ended = std::min(version.ended, now_);
  }
}

Model Model::crashed() const {
  Model after = *this;
  after.watches_.clear();
  after.crashed_at_ = ++after.now_;
  for (History& history : after.histories_) {
    std::erase_if(history, [&](const Version& version) { return !survives_crash(version); });
    for (Version& version : history) {
      if (version.trim && version.ended >= durable_before_) version.value = kAnything;
      version.trim = false;
      version.ended = std::min(version.ended, after.now_);
      version.replaced = kNotYet;
    }
  }
  return after;
}

}  // namespace bcache::sim
