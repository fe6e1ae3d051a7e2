#include "engine/volume/hit_readahead.h"

namespace bcache {
namespace {

constexpr Sector kHitWindow = to_sectors(DataReader::kLoanSize);
// By then the stream has stopped, or is too slow to need help.
constexpr Duration kWindowLifetime = std::chrono::milliseconds(250);

}  // namespace

void HitReadahead::follow(SectorRange request) {
  const Sector reached = request.begin.round_up(kHitWindow);
  // A request as long as a window gains nothing by being read as one.
  if (reached >= request.end || request.length() >= kHitWindow) return;
  const SectorRange next =
      VolumeId::at(reached).span().intersect(SectorRange::at(reached + kHitWindow, kHitWindow));
  DataReader::Loan loan = reader_.borrow_memory();
  const Lock lock(mutex_);
  if (!loan || next.empty() || find(lock, next.begin)) return;
  windows_.push_back(std::make_shared<Window>(
      Window{next, env_.runtime.now() + kWindowLifetime, std::move(loan)}));
  job_.wake();
}

bool HitReadahead::read(const Extent& extent, Bytes out) {
  if (!extent.has_data()) return false;
  for (SectorRange rest = extent.range; !rest.empty();) {
    Lock lock(mutex_);
    const std::shared_ptr<Window> window = find(lock, rest.begin);
    if (!window) return false;
    if (window->state == Window::kWanted) load(lock, *window);
    while (window->state == Window::kLoading) loaded_.wait(lock);
    const Extent part = extent.clipped(window->range);
    window->unread -= std::min(window->unread, part.range.length());
    if (!window->unread) std::erase(windows_, window);
    lock.unlock();

    const auto has_part = [&](const Extent& held) { return part.is_part_of(held); };
    if (std::ranges::none_of(window->extents, has_part)) return false;
    copy_bytes(slice(out, extent.range, part.range),
               slice(window->data.bytes(), window->range, part.range));
    rest.begin = part.range.end;
  }
  return true;
}

auto HitReadahead::find(const Lock& /*lock*/, Sector position) const -> std::shared_ptr<Window> {
  const auto found = std::ranges::find(windows_, position.round_down(kHitWindow),
                                       [](const auto& window) { return window->range.begin; });
  return found != windows_.end() ? *found : nullptr;
}

void HitReadahead::load(Lock& lock, Window& window) {
  window.state = Window::kLoading;
  {
    const Unlocked unlocked(lock);
    // Whoever needs the data reads it again, and sees the error.
    if (!or_out_of_memory([&] { return fill(window); })) window.extents.clear();
  }
  window.state = Window::kLoaded;
  loaded_.notify_all();
}

// The lookup is no client's, and so does not count as a use.
Status HitReadahead::fill(Window& window) {
  BucketSighting sighting;
  TRY(map_.lookup(window.range, window.extents, {.sighting = &sighting}));
  std::erase_if(window.extents, [](const Extent& extent) { return !extent.has_data(); });
  window.data = AlignedBuffer(DataReader::kLoanSize);
  std::vector<ExtentRead> reads;
  for (const Extent& extent : window.extents) {
    reads.push_back({&extent, slice(window.data.bytes(), window.range, extent.range), true});
    window.unread += extent.range.length();
  }
  reader_.read(reads, false, reader_.era_of(sighting));
  for (size_t i = 0; i < reads.size(); ++i) {
    if (reads[i].outcome == ReadOutcome::kReadFromSecondCopy)
      mover_.rewrite(window.extents[i], reads[i].out).ignore();
    if (!reads[i].succeeded()) window.extents[i] = {};
  }
  return {};
}

Duration HitReadahead::step() {
  Lock lock(mutex_);
  const TimePoint now = env_.runtime.now();
  std::erase_if(windows_, [&](const auto& window) { return window->expiry <= now; });
  const auto wanted = std::ranges::find(windows_, Window::kWanted, &Window::state);
  if (wanted == windows_.end()) return windows_.empty() ? kUntilWoken : kWindowLifetime;
  const std::shared_ptr<Window> window = *wanted;  // It may expire meanwhile.
  load(lock, *window);
  return kAgain;
}

}  // namespace bcache
