// A live view: the status summary, graphs of recent rates, and the hit ratio by cache size. In a
// pipe, a line for each interval.
#include <fmt/core.h>
#include <unistd.h>

#include <charconv>
#include <clocale>
#include <deque>
#include <map>
#include <thread>

#include "engine/base/text.h"
#include "engine/control/client.h"
#include "engine/control/statistics_table.h"
#include "engine/control/values.h"
#include "tools/console.h"
#include "tools/curve_view.h"
#include "tools/screen.h"
#include "tools/target.h"

namespace bcache {
namespace {

enum class Plot { kHitRatio, kRequestRate, kByteRate, kLevel };

struct Graph {
  const char* title;
  const char* heading;  // In a pipe.
  Plot plot;
  const char* statistic;
};

constexpr std::array<Graph, 10> kGraphs = {{
    {"Hits", "HITS", Plot::kHitRatio, "hit_bytes"},
    {"Reads", "READS", Plot::kRequestRate, "reads"},
    {"Writes", "WRITES", Plot::kRequestRate, "writes"},
    {"Read", "READ", Plot::kByteRate, "read_bytes"},
    {"Written", "WRITTEN", Plot::kByteRate, "write_bytes"},
    {"Bypassed", "BYPASSED", Plot::kByteRate, "bypassed"},
    {"From backing", "FROM-BACKING", Plot::kByteRate, "backing_read_bytes"},
    {"To backing", "TO-BACKING", Plot::kByteRate, "backing_write_bytes"},
    {"To cache", "TO-CACHE", Plot::kByteRate, "written"},
    {"Dirty", "DIRTY", Plot::kLevel, "dirty_data"},
}};
constexpr std::string_view kQuitKeys = "qQ\004";
constexpr size_t kLongestGraph = 1000;
constexpr size_t kRowsForGaps = 7;
constexpr Duration kKeyTick = std::chrono::milliseconds(100);

struct TopSample {
  TimePoint when;
  std::map<std::string, double> values;
};

// A point of each graph. An interval without reads has no hit ratio.
using GraphPoints = std::array<std::optional<double>, kGraphs.size()>;

Result<std::string> query(const Invocation& invocation, const std::string& command,
                          const std::vector<std::string>& arguments) {
  const auto server = require_server(invocation);
  TRY(server);
  return call_server(*server, {command, arguments, invocation.volume},
                     [](ByteCount, ByteCount) { return !was_interrupted(); });
}

// Of two or more statistics. Those that are not known are left out.
Result<std::map<std::string, double>> query_numbers(const Invocation& invocation,
                                                    const std::vector<std::string>& names) {
  const auto answer = query(invocation, "get", names);
  TRY(answer);
  std::map<std::string, double> values;
  size_t at = 0;
  for (const std::string& name : names) {
    at = answer->find('=', at) + 1;
    double value = 0;
    const auto parsed =
        std::from_chars(answer->data() + at, answer->data() + answer->size(), value);
    if (parsed.ec == std::errc()) values[name] = value;
  }
  return values;
}

Result<TopSample> take_sample(const Invocation& invocation) {
  std::vector<std::string> names;
  names.reserve(kGraphs.size());
  for (const Graph& graph : kGraphs) names.emplace_back(graph.statistic);
  auto values = query_numbers(invocation, names);
  TRY(values);
  for (const std::string& name : names) values->try_emplace(name, 0);
  return TopSample{tool_runtime().now(), std::move(*values)};
}

// Empty if there is none to draw.
CurveView fetch_curve(const Invocation& invocation) {
  std::vector<std::string> names = {"cache_size"};
  for (size_t point = 0; point < kCurveSizes.size(); ++point)
    names.push_back(predicted_hits_name(point));
  auto values = query_numbers(invocation, names);
  if (!values) return {};
  CurveView curve{.present_size = ByteCount(static_cast<uint64_t>((*values)["cache_size"]))};
  for (size_t point = 0; point < kCurveSizes.size(); ++point) {
    const auto percent = values->find(predicted_hits_name(point));
    if (percent != values->end()) curve.hits[point] = percent->second / 100;
  }
  return curve;
}

std::optional<double> point_of(const Graph& graph, const TopSample& before, const TopSample& now) {
  // A counter falls when statistics are cleared.
  const auto rise = [&](const char* name) {
    const double count = now.values.at(name);
    return count >= before.values.at(name) ? count - before.values.at(name) : count;
  };
  if (graph.plot == Plot::kLevel) return now.values.at(graph.statistic);
  if (graph.plot != Plot::kHitRatio) {
    return rise(graph.statistic) / to_seconds(now.when - before.when);
  }
  // A read is counted when it begins, and its hits when it ends.
  const double read = rise("read_bytes");
  return read == 0 ? std::nullopt
                   : std::optional(std::min(100 * rise(graph.statistic) / read, 100.0));
}

std::string figure(const Graph& graph, std::optional<double> point) {
  if (!point) return "-";
  if (graph.plot == Plot::kHitRatio) return fmt::format("{:.1f}%", *point);
  if (graph.plot == Plot::kRequestRate) return fmt::format("{:.0f}/s", *point);
  return human_size(ByteCount(static_cast<uint64_t>(*point))) +
         (graph.plot == Plot::kByteRate ? "/s" : "");
}

// The newest point is on the right, and each graph is scaled to its own peak.
std::string draw_graphs(const std::deque<GraphPoints>& history, Duration interval) {
  constexpr std::string_view kRow = "{:<12} {:>12} {:>12}  {}\n";
  constexpr size_t kRoomForFigures = 41;
  const size_t width = std::max(terminal_columns(STDOUT_FILENO), kRoomForFigures) - kRoomForFigures;
  const size_t shown = std::min(width + 1, history.size());
  const size_t first = history.size() - shown;
  const std::string span = human_duration(to_seconds(interval) * static_cast<double>(width));
  std::string out = fmt::format(kRow, "", "now", "peak", "the last " + span);
  for (size_t row = 0; row < kGraphs.size(); ++row) {
    double peak = 0;
    for (size_t i = first; i < history.size(); ++i)
      peak = std::max(peak, history[i][row].value_or(0));
    const double full = kGraphs[row].plot == Plot::kHitRatio ? 100 : std::max(peak, 1.0);
    std::string bars(width - std::min(width, shown), ' ');
    for (size_t i = history.size() - std::min(width, shown); i < history.size(); ++i) {
      bars += bar_of_height(history[i][row].value_or(0) / full);
    }
    const auto latest = history.empty() ? std::nullopt : history.back()[row];
    out += fmt::format(kRow, kGraphs[row].title, figure(kGraphs[row], latest),
                       figure(kGraphs[row], peak), bars);
  }
  return out;
}

class Top {
 public:
  Top(const Invocation& invocation, TopSample first)
      : invocation_(invocation), previous_(std::move(first)) {
    if (isatty(STDOUT_FILENO) != 0) screen_.emplace();
  }

  Status run() {
    TRY(screen_ ? redraw() : print_line([](size_t row) { return kGraphs[row].heading; }));
    for (uint64_t frame = 0; frame != invocation_.frames && await_next_frame(); ++frame) {
      TRY(advance());
      TRY(screen_ ? redraw() : print_line([&](size_t row) {
        return figure(kGraphs[row], history_.back()[row]);
      }));
    }
    return {};
  }

 private:
  // False if the user has had enough.
  bool await_next_frame() const {
    const TimePoint due = previous_.when + invocation_.interval;
    for (TimePoint now; !was_interrupted() && (now = tool_runtime().now()) < due;) {
      const Duration pause = std::min(kKeyTick, due - now);
      if (!screen_) {
        std::this_thread::sleep_for(pause);
      } else if (kQuitKeys.find(screen_->read_key(pause).value_or(0)) != std::string_view::npos) {
        return false;
      }
    }
    return !was_interrupted();
  }

  Status advance() {
    auto sample = take_sample(invocation_);
    TRY(sample);
    GraphPoints& points = history_.emplace_back();
    for (size_t row = 0; row < kGraphs.size(); ++row) {
      points[row] = point_of(kGraphs[row], previous_, *sample);
    }
    if (history_.size() > kLongestGraph) history_.pop_front();
    previous_ = std::move(*sample);
    return {};
  }

  Status redraw() const {
    auto summary = query(invocation_, "status", {"summary"});
    TRY(summary);
    // Rows are scarce, and this one never changes.
    if (const size_t disk = summary->find("\nDisk:"); disk != std::string::npos)
      summary->erase(disk, summary->find('\n', disk + 1) - disk);
    // The list of volumes follows a blank line, and may be longer than the screen.
    const size_t list = std::min(summary->find("\n\n"), summary->size() - 1) + 1;
    const std::string title =
        fmt::format("bcachectl top: {}, every {} (q quits)\n", printable(invocation_.cache),
                    print_duration(invocation_.interval));
    const std::string body =
        summary->substr(0, list) + "\n" + draw_graphs(history_, invocation_.interval);
    const auto used = static_cast<size_t>(std::ranges::count(body, '\n')) + 1;
    const size_t spare = std::max(Screen::rows(), used) - used;
    // Blank lines are the first to go.
    const std::string gap = spare >= kRowsForGaps ? "\n" : "";
    const std::string curve =
        fetch_curve(invocation_).draw(terminal_columns(STDOUT_FILENO), spare - 2 * gap.size());
    if (curve.empty()) return Screen::show(title + "\n" + body + summary->substr(list));
    return Screen::show(title + gap + body + gap + curve + summary->substr(list));
  }

  static Status print_line(const std::function<std::string(size_t row)>& cell) {
    std::string line;
    for (size_t row = 0; row < kGraphs.size(); ++row) line += fmt::format(" {:>12}", cell(row));
    return print_output(line + "\n");
  }

  const Invocation& invocation_;
  TopSample previous_;
  std::deque<GraphPoints> history_;
  std::optional<Screen> screen_;
};

}  // namespace

Status run_top(const Invocation& invocation) {
  (void)std::setlocale(LC_CTYPE, "");
  auto first = take_sample(invocation);
  TRY(first);
  catch_interrupts();
  const Status outcome = Top(invocation, std::move(*first)).run();
  return was_interrupted() ? Status() : outcome;
}

}  // namespace bcache
