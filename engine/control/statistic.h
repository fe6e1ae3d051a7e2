// What a statistic is. The tables of them are in statistics_table.h.
#pragma once

#include <functional>
#include <string>
#include <string_view>
#include <variant>

namespace bcache {

// Nothing where it is not known.
using StatisticValue = std::variant<std::monostate, bool, uint64_t, double, std::string>;

enum class Measure {
  kText,
  kFlag,
  kNumber,
  kBytes,
  kBytesPerSecond,
  kPercent,
  kSeconds,
  // These only rise, until statistics are cleared.
  kEventCount,
  kByteCount,
};

struct Statistic {
  // "x_by_y.z" is member z of a family that differs in y: an object in JSON, a label in metrics.
  std::string_view name;
  Measure measure;
  std::string_view help;
};

template <typename Report>
struct StatisticOf : Statistic {
  std::function<StatisticValue(const Report&)> read;
};

}  // namespace bcache
