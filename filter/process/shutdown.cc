#include "filter/process/shutdown.h"

#include <nbdkit-filter.h>
#include <semaphore.h>

#include <csignal>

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

std::atomic<unsigned> signals = 0;
std::atomic<bool> is_nbdkit_told = false;
sem_t news;  // Of all that can wake a thread, only this may be used in a signal handler.

void on_signal(int /*signal*/) {
  const int saved_errno = errno;
  ++signals;
  sem_post(&news);
  errno = saved_errno;
}

void mask_signals(int how) {
  sigset_t set;
  sigemptyset(&set);
  for (const int signal : kSignals) sigaddset(&set, signal);
  pthread_sigmask(how, &set, nullptr);
}

bool has_plain_handler(const struct sigaction& action) {
  return (action.sa_flags & SA_SIGINFO) == 0 && action.sa_handler != SIG_DFL &&
         action.sa_handler != SIG_IGN;
}

}  // namespace

Shutdown::Shutdown(CallGroup& calls, const NbdSockets& sockets, Steps steps)
    : calls_(calls), sockets_(sockets), steps_(std::move(steps)) {
  sem_init(&news, 0, 0);
  watcher_ = calls_.runtime.spawn("bcache-stop", [this] { watch(); });
  for (const int signal : kSignals) {
    struct sigaction action {};
    sigaction(signal, nullptr, &action);
    if (!watcher_ || !has_plain_handler(action)) continue;
    action.sa_handler = on_signal;
    sigaction(signal, &action, nullptr);
  }
}

Shutdown::~Shutdown() {
  is_over_ = true;
  sem_post(&news);
}

void Shutdown::begin() {
  TimePoint never = kNever;
  began_.compare_exchange_strong(never, calls_.runtime.now());
  calls_.expect_stop();
  sem_post(&news);
}

void Shutdown::hang_up() {
  const std::lock_guard turn(hanging_up_);
  has_hung_up_ = true;
  if (!is_told_) sockets_.hang_up();
}

void Shutdown::request() {
  hang_up();
  const std::lock_guard turn(hanging_up_);
  is_nbdkit_told = is_told_ = true;
  nbdkit_shutdown();
}

bool Shutdown::is_requested() { return is_nbdkit_told; }

bool Shutdown::has_been_signalled() { return signals != 0; }

void Shutdown::hold_signals() {
  mask_signals(SIG_BLOCK);
  if (signals != 0) (void)raise(SIGTERM);
}

void Shutdown::hear_held_signals() {
  sem_init(&news, 0, 0);
  for (const int signal : kSignals) (void)std::signal(signal, on_signal);
  mask_signals(SIG_UNBLOCK);
}

void Shutdown::finish() {
  begin();
  is_finishing_ = true;
  {
    const std::lock_guard turn(hanging_up_);
    is_told_ = true;  // Perhaps by another filter.
  }
  const std::lock_guard turn(lingering_);
}

void Shutdown::linger() {
  const std::lock_guard turn(lingering_);
  or_out_of_memory([this] {
    if (!is_finishing_) steps_.linger();
    return Status();
  }).ignore();  // The drain at the end tries again.
  request();
}

bool Shutdown::is_stuck(TimePoint now) {
  const CallGroup::Activity activity = calls_.activity();
  return activity.oldest_call <= now - kStuckCall &&
         now - std::max(began_.load(), activity.last_progress) >= kLongestWithoutProgress;
}

void Shutdown::watch() {
  Runtime& runtime = calls_.runtime;
  while (signals == 0 && !is_over_ && began_.load() == kNever) sem_wait(&news);
  if (is_over_) return;
  begin();

  std::unique_ptr<Thread> lingerer;
  bool lingers = false;
  while (!is_stuck(runtime.now())) {
    while (sem_trywait(&news) == 0) continue;
    if (signals > 1 && !is_nbdkit_told) request();
    if (signals != 0 && !std::exchange(lingers, true)) {
      lingerer = runtime.spawn("bcache-linger", [this] { linger(); });
      if (!lingerer) request();
    }
    const int64_t end = Duration((runtime.now() + kWatchInterval).time_since_epoch()).count();
    const timespec deadline{.tv_sec = end / std::nano::den, .tv_nsec = end % std::nano::den};
    if (!is_over_) sem_clockwait(&news, CLOCK_MONOTONIC, &deadline);
    if (is_over_) return;
  }

  // Nothing can be taken down while a thread is in the plugin. To the cache, this is a kill.
  const auto last_words = [this, hung_for = runtime.now() - calls_.activity().oldest_call] {
    steps_.give_up(hung_for);
    steps_.end();
  };
  const std::unique_ptr<Thread> speaker = runtime.spawn("bcache-stop", last_words);
  if (!speaker) last_words();
  sleep_for(runtime, kTimeForLastWords);
  steps_.end();
}

}  // namespace bcache
