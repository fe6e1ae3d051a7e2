#include "tools/curve_view.h"

#include <fmt/core.h>

#include <vector>

#include "tools/screen.h"

namespace bcache {
namespace {

constexpr size_t kTitleWidth = 12;
constexpr size_t kCellWidth = 7;
constexpr size_t kBarWidth = 5;
constexpr size_t kRowsOfFigures = 2;
constexpr size_t kTallestBar = 6;

// "128M", "1.4G".
std::string short_size(ByteCount size) {
  std::string_view units = "MGTP";
  double amount = static_cast<double>(size.value) / static_cast<double>((1_MiB).value);
  for (; amount >= 999.5 && units.size() > 1; units.remove_prefix(1)) amount /= 1024;
  return fmt::format("{:.{}g}{}", amount, amount < 99.5 ? 2 : 3, units.front());
}

}  // namespace

std::string CurveView::draw(size_t columns, size_t rows) const {
  const size_t step = columns >= kTitleWidth + kCellWidth * hits.size() ? 1 : 2;
  std::vector<size_t> points;
  for (size_t point = 0; point < hits.size(); point += step) {
    if (hits[point]) points.push_back(point);
  }
  if (points.empty() || rows < kRowsOfFigures || columns < kTitleWidth + kCellWidth * points.size())
    return "";

  std::string out;
  const auto add_row = [&](std::string_view title, const auto& cell) {
    out += fmt::format("{:<{}}", title, kTitleWidth);
    for (const size_t point : points) out += fmt::format("{:^{}}", cell(point), kCellWidth);
    out += '\n';
  };
  const size_t height = std::min(rows - kRowsOfFigures, kTallestBar);
  for (size_t below = height; below-- > 0;) {
    add_row("", [&](size_t point) {
      const double top = hits[point].value_or(0) * static_cast<double>(height);
      const double share = std::clamp(top - static_cast<double>(below), 0.0, 1.0);
      std::string bar;
      for (size_t i = 0; i < kBarWidth; ++i) bar += bar_of_height(share);
      return bar;
    });
  }
  add_row("Would hit",
          [&](size_t point) { return fmt::format("{:.0f}%", hits[point].value_or(0) * 100); });
  add_row("Cache size", [&](size_t point) {
    const std::string size = short_size(present_size * kCurveSizes[point] / 100);
    return point == kPresentSize ? "[" + size + "]" : size;
  });
  return out;
}

}  // namespace bcache
