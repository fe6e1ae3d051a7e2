#include <nlohmann/json.hpp>

#include "engine/base/text.h"
#include "engine/control/status.h"

namespace bcache {
namespace {

using Json = nlohmann::ordered_json;

struct ValueToJson {
  Json operator()(std::monostate /*unknown*/) const { return nullptr; }
  Json operator()(const std::string& text) const { return as_utf8(text); }
  Json operator()(const auto& value) const { return value; }
};

Json json_object(const Readings& readings) {
  Json object = Json::object();
  for (const Reading& reading : readings.all) {
    const std::string name(reading.statistic->name);
    const size_t dot = name.find('.');
    Json& place =
        dot == std::string::npos ? object[name] : object[name.substr(0, dot)][name.substr(dot + 1)];
    place = std::visit(ValueToJson(), reading.value);
  }
  return object;
}

Json json_object(const VolumeReadings& volume) {
  Json object = json_object(volume.now);
  for (size_t i = 0; i < kTimeWindows.size(); ++i) {
    object["windows"][std::string(kTimeWindows[i].name)] = json_object(volume.recent[i]);
  }
  return object;
}

Json json_object(const DistributionReading& distribution) {
  const auto in_unit = [&](double amount) {
    const bool whole = distribution.statistic->measure == Measure::kBytes;
    return whole ? Json(static_cast<uint64_t>(amount)) : Json(amount);
  };
  Json bins = Json::array();
  for (const auto& bin : distribution.bins) {
    if (bin.count != 0) bins.push_back({{"up_to", in_unit(bin.up_to)}, {"count", bin.count}});
  }
  return {{"count", distribution.count},
          {"sum", in_unit(distribution.sum)},
          {"mean", in_unit(distribution.mean())},
          {"p50", in_unit(distribution.quantile(0.5))},
          {"p99", in_unit(distribution.quantile(0.99))},
          {"max", in_unit(distribution.quantile(1))},
          {"bins", bins}};
}

template <typename Item>
Json json_array(const std::vector<Item>& items) {
  Json array = Json::array();
  for (const Item& item : items) array.push_back(json_object(item));
  return array;
}

}  // namespace

std::string status_json(const CacheReadings& readings) {
  Json status = json_object(readings.total);
  status["priority_quantiles"] = readings.priority_quantiles;
  for (const DistributionReading& distribution : readings.distributions) {
    status["histograms"][std::string(distribution.statistic->name)] = json_object(distribution);
  }
  status["volumes"] = json_array(readings.volumes);
  status["devices"] = json_array(readings.devices);
  // ASCII alone, so that no user's text reaches a terminal as a control character.
  constexpr int kIndent = 2;
  return status.dump(kIndent, ' ', true) + "\n";
}

}  // namespace bcache
