#include "engine/volume/copier.h"

#include <fmt/core.h>

#include "engine/base/scope_exit.h"
#include "engine/base/text.h"

namespace bcache {
namespace {

using namespace std::chrono_literals;

constexpr Duration kCopierRest = 500ms;
// Between rounds that get nowhere, as when a range cannot be read.
constexpr Duration kLongestCopierPause = 1min;
// However often the cache evicts, surveys take no more than one part in so many of the time.
constexpr int kTimePerSurvey = 50;
// Only a survey finds data that was lost with a damaged part of the index.
constexpr Duration kLongestWithoutSurvey = 1h;

constexpr ByteCount kShortestCopy = 512_KiB;
// For so long after a client's miss there is one short fetch at a time, with a rest after it that
// is kYieldingRest times as long.
constexpr Duration kYieldAfterMiss = 1s;
constexpr ByteCount kYieldingCopy = 256_KiB;
constexpr int kYieldingRest = 3;

constexpr Duration kThroughputWindow = 500ms;

}  // namespace

Copier::Copier(Store& store, const VolumeSession& session, BackingLink& link, Filler& filler,
               ChangeMonitor& monitor, std::string title, std::function<void()> wake)
    : store_(store),
      runtime_(store.env.runtime),
      session_(session),
      link_(link),
      filler_(filler),
      monitor_(monitor),
      title_(std::move(title)),
      wake_(std::move(wake)),
      cursor_(link.sectors().begin),
      vacant_at_round_(link.sectors().length()),
      pause_(kCopierRest) {
  const Lock lock(store_.env.metadata);
  vacancies_.set(lock, link_.sectors(), true);
  store_.map.watch(lock, link_.volume(), vacancies_);
}

Copier::~Copier() { store_.map.stop_watching(Lock(store_.env.metadata), vacancies_); }

Copier::Circumstances Copier::circumstances(const Lock& lock) const {
  return {store_.buckets.lost_buckets(lock), store_.devices.present_count(), link_.size()};
}

bool Copier::is_caching() const {
  return session_.mode(store_) != Mode::kNone && !store_.devices.failed();
}

void Copier::log(Lock& lock, Severity severity, const std::string& message) {
  const Unlocked unlocked(lock);
  runtime_.log(severity, "bcache-warm=all: " + message);
}

bool Copier::is_up_to_date(const Lock& lock) const {
  return surveys_ != 0 && !survey_ && at_survey_ == circumstances(lock);
}

ByteCount Copier::room(const Lock& lock) const {
  const ByteCount unused = store_.allocator.unused_space(lock);
  return unused - std::min(unused, in_flight_);
}

Duration Copier::step(bool may_fetch) {
  Lock lock(store_.env.metadata);
  if (!is_caching()) return kCopierRest;
  const TimePoint now = runtime_.now();
  const Duration age = now - survey_ended_;
  const bool survey_is_due =
      surveys_ == 0 || age >= kLongestWithoutSurvey ||
      (!is_up_to_date(lock) &&
       age >= std::max(kCopierRest, (survey_ended_ - survey_began_) * kTimePerSurvey));
  if (!survey_ && survey_is_due) {
    survey_ = Survey{link_.sectors().begin};
    at_survey_ = circumstances(lock);
    survey_began_ = now;
  }
  if (survey_) return busy_ == 0 ? survey_some(lock) : kUntilWoken;
  if (now < next_fetch_) return std::min(next_fetch_ - now, kCopierRest);
  return may_fetch ? copy_some(lock) : kCopierRest;
}

Duration Copier::survey_some(Lock& lock) {
  ++busy_;
  const OnLeaving done([this] { --busy_; });
  if (const Status surveyed = survey_leaf(lock); !surveyed) {
    error_ = surveyed.error().message;
    return kCopierRest;
  }
  if (survey_->position < link_.sectors().end) return kAgain;
  if (surveys_ == 0) announce_fit(lock, survey_->missing);
  ++surveys_;
  survey_.reset();
  survey_ended_ = runtime_.now();
  return kAgain;
}

Status Copier::survey_leaf(Lock& lock) {
  SectorRange part{survey_->position, link_.sectors().end};
  const Result<ExtentMap::Review> found = store_.map.review(lock, part, vacancies_);
  TRY(found);
  part.end = found->reached;
  Result<ByteCount> missing = to_bytes(found->vacant);
  // The first survey learns the holes too, or it could not tell whether the rest will fit.
  if (found->vacant && surveys_ == 0 && link_.info().can_report_holes) {
    part.end = [&] {
      const Unlocked unlocked(lock);
      return filler_.map_holes(part);
    }();
    TRY(missing = review(lock, part));
  }
  if (*missing) is_sealed_ = false;
  survey_ = Survey{part.end, survey_->missing + *missing};
  return {};
}

// Returns how much of `range` is not cached.
Result<ByteCount> Copier::review(Lock& lock, SectorRange range) {
  ByteCount missing;
  while (!range.empty()) {
    const Result<ExtentMap::Review> found = store_.map.review(lock, range, vacancies_);
    TRY(found);
    range.begin = found->reached;
    missing += to_bytes(found->vacant);
    if (!range.empty()) const Unlocked let_requests_in(lock);
  }
  return missing;
}

void Copier::announce_fit(Lock& lock, ByteCount missing) {
  if (missing <= room(lock)) return;
  log(lock, Severity::kNotice,
      fmt::format("{} will not fit in the cache, unless much of it is zeroes: {} is still to be "
                  "fetched, and {} is unused. The filling stops when that is taken, and goes on if "
                  "the cache is resized",
                  title_, human_size(missing), human_size(room(lock))));
}

Copier::Pace Copier::choose_pace(const Lock& /*lock*/) {
  const TimePoint now = runtime_.now();
  if (link_.budget().serves_misses()) yields_until_ = now + kYieldAfterMiss;
  if (now < yields_until_) return {1, kYieldingCopy, true};
  return {filler_.most_background_fetches(), std::max(filler_.fetch_size(), kShortestCopy)};
}

Duration Copier::copy_some(Lock& lock) {
  const Pace pace = choose_pace(lock);
  if (busy_ >= pace.fetches) return kUntilWoken;
  const SectorRange vacancy = vacancies_.ranges(lock).first_within({cursor_, link_.sectors().end});
  if (vacancy.empty()) return busy_ == 0 ? end_round(lock) : kUntilWoken;

  const Sector unit = to_sectors(pace.length);
  const SectorRange piece = SectorRange::at(vacancy.begin, unit - vacancy.begin % unit)
                                .intersect(link_.sectors())
                                .first(to_sectors(room(lock)));
  if (piece.empty()) return kCopierRest;
  cursor_ = piece.end;
  is_sealed_ = false;
  in_flight_ += to_bytes(piece.length());
  if (++busy_ < pace.fetches) wake_();
  const OnLeaving done([&] {
    in_flight_ -= to_bytes(piece.length());
    --busy_;
  });

  const TimePoint began = runtime_.now();
  if (copied_in_window_ == 0_B && busy_ == 1) window_began_ = began;
  Result<ByteCount> copied = review(lock, piece);
  if (copied && *copied) {
    const Unlocked unlocked(lock);
    const Status fetched = filler_.fetch_missing(piece, Filler::Purpose::kFilling);
    if (!fetched) copied = fetched.error();
  }
  if (copied) {
    note_copied(lock, *copied);
  } else {
    error_ = copied.error().message;
  }
  if (pace.yields) next_fetch_ = runtime_.now() + (runtime_.now() - began) * kYieldingRest;
  return kAgain;
}

// If the backing has changed, the monitor drops the copy, and so leaves vacancies.
void Copier::seal(Lock& lock) {
  ++busy_;
  const OnLeaving done([this] { --busy_; });
  {
    const Unlocked unlocked(lock);
    monitor_.look();
  }
  is_sealed_ = static_cast<bool>(store_.journal.commit(lock));
}

Duration Copier::end_round(Lock& lock) {
  if (!is_sealed_ && vacancies_.ranges(lock).empty()) seal(lock);
  const Sector vacant = vacancies_.ranges(lock).total();
  const bool got_nowhere = vacant && vacant >= vacant_at_round_ && cursor_ != link_.sectors().begin;
  pause_ = got_nowhere ? std::min(pause_ * 2, kLongestCopierPause) : kCopierRest;
  next_fetch_ = runtime_.now() + pause_;
  vacant_at_round_ = vacant;
  cursor_ = link_.sectors().begin;
  copied_in_window_ = {};
  // A trim may have made new ones.
  filler_.forget_holes(link_.sectors());
  const bool is_a_new_failure = !error_.empty() && previous_error_.empty();
  previous_error_ = std::exchange(error_, {});
  if (is_a_new_failure) log(lock, Severity::kError, previous_error_ + "; it is tried again later");
  if (state(lock) == FillState::kComplete && !std::exchange(has_announced_end_, true))
    log(lock, Severity::kNotice, fmt::format("all of {} is in the cache", title_));
  return kAgain;
}

void Copier::note_copied(const Lock& /*lock*/, ByteCount amount) {
  copied_in_window_ += amount;
  const Duration elapsed = runtime_.now() - window_began_;
  if (elapsed < kThroughputWindow) return;
  const ByteCount rate(static_cast<uint64_t>(
      static_cast<double>(std::exchange(copied_in_window_, {}).value) / to_seconds(elapsed)));
  throughput_ = throughput_ ? (throughput_ * 3 + rate) / 4 : rate;
  window_began_ += elapsed;
}

FillState Copier::state(const Lock& lock) const {
  if (!is_caching()) return FillState::kPaused;
  if (surveys_ == 0) return FillState::kChecking;
  if (vacancies_.ranges(lock).empty() && is_up_to_date(lock) && is_sealed_)
    return FillState::kComplete;
  if (vacancies_.ranges(lock).empty()) return FillState::kChecking;
  if (!store_.allocator.unused_space(lock)) return FillState::kNoRoom;
  return FillState::kFilling;
}

FillReport Copier::report() const {
  const Lock lock(store_.env.metadata);
  FillReport report{.state = state(lock),
                    .size = link_.size(),
                    .left = std::min(to_bytes(vacancies_.ranges(lock).total()), link_.size()),
                    .room = store_.allocator.unused_space(lock)};
  if (report.state == FillState::kFilling) report.throughput = throughput_;
  if (report.left) report.error = error_.empty() ? previous_error_ : error_;
  return report;
}

}  // namespace bcache
