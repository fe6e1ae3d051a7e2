#include "tools/progress_meter.h"

#include <fmt/core.h>
#include <unistd.h>

#include <cmath>

#include "engine/base/text.h"
#include "engine/control/client.h"
#include "engine/control/socket.h"
#include "engine/control/values.h"
#include "tools/console.h"

namespace bcache {
namespace {

constexpr Duration kRedrawInterval = std::chrono::milliseconds(200);
// The rate is that of the last five seconds, or longer if little ends in that time.
constexpr size_t kRateSamples = 25;
constexpr std::string_view kEraseLine = "\r\033[K";

constexpr Duration kStallToExplain = std::chrono::seconds(1);

}  // namespace

ProgressMeter::ProgressMeter(const Invocation& invocation)
    : title_(invocation.command),
      timeout_(invocation.timeout),
      began_(tool_runtime().now()),
      on_terminal_(isatty(STDERR_FILENO) != 0),
      cache_(invocation.cache),
      next_question_(began_ + kStallToExplain) {
  catch_interrupts();
}

Progress ProgressMeter::callback() {
  return [this](ByteCount done, ByteCount total) { return update(done, total); };
}

Status ProgressMeter::conclude(const Status& outcome) {
  erase();
  if (outcome || outcome.error().code != ECANCELED) return outcome;
  const std::string rest = fmt::format("{}; what is done stays done",
                                       left_ ? " with " + human_size(left_) + " to go" : "");
  if (was_interrupted() || !timeout_) return Error{ECANCELED, title_ + " was interrupted" + rest};
  return Error{kOutOfTime,
               fmt::format("{} timed out after {}{}", title_, print_duration(*timeout_), rest)};
}

bool ProgressMeter::update(ByteCount done, ByteCount total) {
  const TimePoint now = tool_runtime().now();
  done = std::min(done, total);
  if (total - done < left_) next_question_ = now + kStallToExplain;
  left_ = total - done;
  if (now >= next_question_) explain_wait(now);
  if (on_terminal_ && total && now >= next_draw_) {
    next_draw_ = now + kRedrawInterval;
    if (recent_.empty() || done != recent_.back().done) recent_.push_back({now, done});
    if (recent_.size() > kRateSamples) recent_.pop_front();
    draw(total);
  }
  return !was_interrupted() && !(timeout_ && now - began_ >= *timeout_);
}

std::string ProgressMeter::cause_of_wait(TimePoint now) const {
  const Result<ServerSearch> search = connect_to_server(cache_);
  if (!search || !search->connection)
    return title_ == "stop" ? "the server to close its backing and exit" : "";
  const Result<std::string> answer = call_server(
      search->connection, {"status", {"wait"}},
      [&](ByteCount, ByteCount) { return tool_runtime().now() < now + kStallToExplain; });
  if (answer) return answer->substr(0, answer->find('\n'));
  return answer.error().code == ECANCELED ? "the server, which does not answer" : "";
}

void ProgressMeter::explain_wait(TimePoint now) {
  const std::string cause = cause_of_wait(now);
  next_question_ = tool_runtime().now() + kStallToExplain;
  if (std::exchange(waiting_for_, cause) == cause || cause.empty()) return;
  erase();
  print_notice("waiting for " + cause);
}

void ProgressMeter::draw(ByteCount total) {
  const Sample& first = recent_.front();
  const Sample& last = recent_.back();
  const double share = static_cast<double>(last.done.value) / static_cast<double>(total.value);
  std::string line = fmt::format("{:3.0f}%  {} of {}", std::floor(100 * share),
                                 human_size(last.done), human_size(total));
  if (last.done > first.done) {
    const double rate =
        static_cast<double>((last.done - first.done).value) / to_seconds(last.when - first.when);
    line += fmt::format("  {}/s  {} left", human_size(ByteCount(static_cast<uint64_t>(rate))),
                        human_duration(std::ceil(static_cast<double>(left_.value) / rate)));
  }
  // The bar keeps its width as the figures change theirs, and goes if there is no room for it.
  constexpr size_t kRoomForText = 68;
  constexpr size_t kWidestBar = 40;
  const size_t columns = terminal_columns(STDERR_FILENO);
  if (columns > kRoomForText) {
    const size_t width = std::min(columns - kRoomForText, kWidestBar);
    const auto filled = static_cast<size_t>(share * static_cast<double>(width));
    line = "[" + std::string(filled, '#') + std::string(width - filled, '.') + "] " + line;
  }
  print_aside(std::string(kEraseLine) + (title_ + " " + line).substr(0, columns - 1));
  drawn_ = true;
}

void ProgressMeter::erase() {
  if (std::exchange(drawn_, false)) print_aside(kEraseLine);
}

}  // namespace bcache
