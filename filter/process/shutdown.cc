#include "filter/process/shutdown.h"

#include <nbdkit-filter.h>
#include <semaphore.h>

#include <csignal>

#include "filter/process/exit_status.h"

namespace bcache {
namespace {

using namespace std::chrono_literals;

// Requests are given up after 30 s, which ends most stops in good order. This is for the rest.
constexpr Duration kLongestWithoutProgress = 38s;
constexpr Duration kStuckCall = 2s;
constexpr Duration kTimeForLastWords = 3s;
constexpr Duration kWatchInterval = 100ms;

// Those on which nbdkit stops.
constexpr std::array kSignals = {SIGINT, SIGQUIT, SIGTERM, SIGHUP};

std::array<struct sigaction, kSignals.size()> nbdkits_actions;
std::atomic<bool> is_signalled = false;
sem_t news;  // Of all that can wake a thread, only this may be used in a signal handler.

void on_signal(int signal) {
  const int saved_errno = errno;
  for (size_t i = 0; i < kSignals.size(); ++i) {
    if (kSignals[i] == signal) nbdkits_actions[i].sa_handler(signal);
  }
  is_signalled = true;
  sem_post(&news);
  errno = saved_errno;
}

bool has_plain_handler(const struct sigaction& action) {
  return (action.sa_flags & SA_SIGINFO) == 0 && action.sa_handler != SIG_DFL &&
         action.sa_handler != SIG_IGN;
}

}  // namespace

Shutdown::Shutdown(CallGroup& calls, Steps steps) : calls_(calls), steps_(std::move(steps)) {
  sem_init(&news, 0, 0);
  for (size_t i = 0; i < kSignals.size(); ++i) {
    sigaction(kSignals[i], nullptr, &nbdkits_actions[i]);
    struct sigaction ours = nbdkits_actions[i];
    ours.sa_handler = on_signal;
    if (has_plain_handler(nbdkits_actions[i])) sigaction(kSignals[i], &ours, nullptr);
  }
  watcher_ = calls_.runtime.spawn("bcache-stop", [this] { watch(); });
}

Shutdown::~Shutdown() {
  for (size_t i = 0; i < kSignals.size(); ++i) sigaction(kSignals[i], &nbdkits_actions[i], nullptr);
  is_over_ = true;
  sem_post(&news);
}

void Shutdown::begin() {
  TimePoint never = kNever;
  began_.compare_exchange_strong(never, calls_.runtime.now());
  calls_.expect_stop();
  sem_post(&news);
}

void Shutdown::request() {
  nbdkit_shutdown();
  is_signalled = true;
  sem_post(&news);
}

bool Shutdown::is_requested() { return is_signalled; }

void Shutdown::finish() {
  begin();
  is_finishing_ = true;
  const std::lock_guard turn(lingering_);
}

void Shutdown::linger() {
  const std::lock_guard turn(lingering_);
  or_out_of_memory([this] {
    if (!is_finishing_) steps_.linger();
    return Status();
  }).ignore();  // The drain at the end tries again.
}

bool Shutdown::is_stuck(TimePoint now) {
  const CallGroup::Activity activity = calls_.activity();
  return activity.oldest_call <= now - kStuckCall &&
         now - std::max(began_.load(), activity.last_progress) >= kLongestWithoutProgress;
}

void Shutdown::watch() {
  Runtime& runtime = calls_.runtime;
  while (!is_signalled && !is_over_ && began_.load() == kNever) sem_wait(&news);
  if (is_over_) return;
  begin();

  std::unique_ptr<Thread> lingerer;
  bool lingers = false;
  while (!is_stuck(runtime.now())) {
    const bool was_signalled = is_signalled;
    while (sem_trywait(&news) == 0) continue;
    const int64_t end = Duration((runtime.now() + kWatchInterval).time_since_epoch()).count();
    const timespec deadline{.tv_sec = end / std::nano::den, .tv_nsec = end % std::nano::den};
    if (!is_over_) sem_clockwait(&news, CLOCK_MONOTONIC, &deadline);
    if (is_over_) return;
    if (!was_signalled || is_finishing_ || std::exchange(lingers, true)) continue;
    lingerer = runtime.spawn("bcache-linger", [this] { linger(); });
    if (!lingerer) linger();
  }

  // Nothing can be taken down while a thread is in the plugin. To the cache, this is a kill.
  const auto last_words = [this, hung_for = runtime.now() - calls_.activity().oldest_call] {
    steps_.give_up(hung_for);
    exit_now();
  };
  const std::unique_ptr<Thread> speaker = runtime.spawn("bcache-stop", last_words);
  if (!speaker) last_words();
  sleep_for(runtime, kTimeForLastWords);
  exit_now();
}

}  // namespace bcache
