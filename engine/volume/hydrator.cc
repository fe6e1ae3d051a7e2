#include "engine/volume/hydrator.h"

#include <fmt/core.h>

#include "engine/base/text.h"

namespace bcache {
namespace {

using namespace std::chrono_literals;

constexpr Duration kHydratorRest = 500ms;
// Between rounds that get nowhere, as when a range cannot be read.
constexpr Duration kLongestRoundPause = 1min;
// However often the cache evicts, surveys take no more than one part in so many of the time.
constexpr int kTimePerSurvey = 50;
// Only a survey finds data that was lost with a damaged part of the index.
constexpr Duration kLongestWithoutSurvey = 1h;

// Vacancies are fetched by whole units, so that neighbours share a request.
constexpr Sector kVacancyUnit = to_sectors(1_MiB);
constexpr Duration kThroughputWindow = 500ms;

}  // namespace

Hydrator::Hydrator(Store& store, const VolumeSession& session, BackingLink& link, Filler& filler,
                   Prefetcher& prefetcher, ChangeMonitor& monitor, std::string title)
    : store_(store),
      runtime_(store.env.runtime),
      session_(session),
      link_(link),
      filler_(filler),
      prefetcher_(prefetcher),
      monitor_(monitor),
      title_(std::move(title)),
      job_(store.env.dispatcher, "bcache-fill", 1, [this] { return step(); }) {}

void Hydrator::begin() {
  const Lock lock(store_.env.metadata);
  if (link_.sectors().empty() || std::exchange(is_on_, true)) return;
  surveys_ = 0;
  survey_.reset();
  is_in_round_ = false;
  vacancies_.set(lock, link_.sectors(), true);
  store_.map.watch(lock, link_.volume(), vacancies_);
  job_.wake();
}

void Hydrator::end() {
  const Lock lock(store_.env.metadata);
  if (std::exchange(is_on_, false)) store_.map.stop_watching(lock, vacancies_);
  prefetcher_.cancel(Purpose::kFilling);
}

Hydrator::Circumstances Hydrator::circumstances(const Lock& lock) const {
  return {store_.buckets.lost_buckets(lock), store_.devices.present_count(), link_.size()};
}

bool Hydrator::is_caching() const {
  return session_.mode(store_) != Mode::kNone && !store_.devices.failed();
}

void Hydrator::log(Lock& lock, Severity severity, const std::string& message) {
  const Unlocked unlocked(lock);
  runtime_.log(severity, "bcache-warm=all: " + message);
}

bool Hydrator::is_up_to_date(const Lock& lock) const {
  return surveys_ != 0 && !survey_ && at_survey_ == circumstances(lock);
}

Duration Hydrator::step() {
  Lock lock(store_.env.metadata);
  if (!is_on_) return kUntilWoken;
  if (!is_caching()) return kHydratorRest;
  const TimePoint now = runtime_.now();
  const Duration age = now - survey_ended_;
  const bool survey_is_due =
      surveys_ == 0 || age >= kLongestWithoutSurvey ||
      (!is_up_to_date(lock) &&
       age >= std::max(kHydratorRest, (survey_ended_ - survey_began_) * kTimePerSurvey));
  if (!survey_ && survey_is_due) {
    survey_ = Survey{link_.sectors().begin};
    at_survey_ = circumstances(lock);
    survey_began_ = now;
  }
  if (survey_) return survey_some(lock);
  if (prefetcher_.left(Purpose::kFilling) && !vacancies_.ranges(lock).empty()) return kHydratorRest;
  if (now < next_round_) return std::min(next_round_ - now, kHydratorRest);
  std::exchange(is_in_round_, !is_in_round_) ? end_round(lock) : begin_round(lock);
  return kAgain;
}

Duration Hydrator::survey_some(Lock& lock) {
  if (const Status surveyed = survey_leaf(lock); !surveyed) {
    error_ = surveyed.error().message;
    return kHydratorRest;
  }
  if (survey_->position < link_.sectors().end) return kAgain;
  if (surveys_ == 0) announce_fit(lock, survey_->missing);
  ++surveys_;
  survey_.reset();
  survey_ended_ = runtime_.now();
  return kAgain;
}

Status Hydrator::survey_leaf(Lock& lock) {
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
Result<ByteCount> Hydrator::review(Lock& lock, SectorRange range) {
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

void Hydrator::announce_fit(Lock& lock, ByteCount missing) {
  const ByteCount room = store_.allocator.unused_space(lock);
  if (missing <= room) return;
  log(lock, Severity::kNotice,
      fmt::format("{} will not fit in the cache, unless much of it is zeroes: {} is still to be "
                  "fetched, and {} is unused. The filling stops when that is taken, and goes on if "
                  "the cache is resized",
                  title_, human_size(missing), human_size(room)));
}

void Hydrator::begin_round(const Lock& lock) {
  RangeSet wanted;
  for (const SectorRange vacancy : vacancies_.ranges(lock).ranges())
    wanted.add(vacancy.widen_to(kVacancyUnit));
  vacant_at_round_ = vacancies_.ranges(lock).total();
  is_sealed_ &= wanted.empty();
  window_began_ = runtime_.now();
  copied_in_window_ = {};
  prefetcher_.submit(wanted.within(link_.sectors()), Purpose::kFilling,
                     {std::bind_front(&Hydrator::note_piece, this), &job_});
}

void Hydrator::note_piece(SectorRange piece, const Result<Sector>& missing) {
  Lock lock(store_.env.metadata);
  // The vacancies may have taken in cached data there.
  const Status status = missing ? review(lock, piece).status() : missing.status();
  if (!status) return void(error_ = status.error().message);
  copied_in_window_ += to_bytes(*missing);
  const Duration elapsed = runtime_.now() - window_began_;
  if (elapsed < kThroughputWindow) return;
  const ByteCount rate(static_cast<uint64_t>(
      static_cast<double>(std::exchange(copied_in_window_, {}).value) / to_seconds(elapsed)));
  throughput_ = throughput_ ? (throughput_ * 3 + rate) / 4 : rate;
  window_began_ += elapsed;
}

void Hydrator::end_round(Lock& lock) {
  prefetcher_.cancel(Purpose::kFilling);
  if (!is_sealed_ && vacancies_.ranges(lock).empty()) {
    {
      // If the backing has changed, the monitor drops the copy, and so leaves vacancies.
      const Unlocked unlocked(lock);
      monitor_.look();
    }
    is_sealed_ = static_cast<bool>(store_.journal.commit(lock));
  }
  const bool got_nowhere = vacant_at_round_ && vacancies_.ranges(lock).total() >= vacant_at_round_;
  pause_ = got_nowhere ? std::clamp(pause_ * 2, kHydratorRest, kLongestRoundPause) : kHydratorRest;
  next_round_ = runtime_.now() + pause_;
  // A trim may have made new ones.
  filler_.forget_holes(link_.sectors());
  const bool is_a_new_failure = !error_.empty() && previous_error_.empty();
  previous_error_ = std::exchange(error_, {});
  if (is_a_new_failure) log(lock, Severity::kError, previous_error_ + "; it is tried again later");
  if (state(lock) == FillState::kComplete && !std::exchange(has_announced_end_, true))
    log(lock, Severity::kNotice, fmt::format("all of {} is in the cache", title_));
}

FillState Hydrator::state(const Lock& lock) const {
  if (!is_caching()) return FillState::kPaused;
  if (surveys_ == 0) return FillState::kChecking;
  if (vacancies_.ranges(lock).empty() && is_up_to_date(lock) && is_sealed_)
    return FillState::kComplete;
  if (vacancies_.ranges(lock).empty()) return FillState::kChecking;
  return store_.allocator.unused_space(lock) ? FillState::kFilling : FillState::kNoRoom;
}

FillReport Hydrator::report() const {
  const bool answers = link_.health().answers();
  const Lock lock(store_.env.metadata);
  if (!is_on_) return {};
  FillReport report{.state = state(lock),
                    .size = link_.size(),
                    .left = std::min(to_bytes(vacancies_.ranges(lock).total()), link_.size()),
                    .room = store_.allocator.unused_space(lock)};
  if (report.state == FillState::kFilling && !answers) report.state = FillState::kPaused;
  if (report.state == FillState::kFilling) report.throughput = throughput_;
  if (report.left) report.error = error_.empty() ? previous_error_ : error_;
  return report;
}

}  // namespace bcache
