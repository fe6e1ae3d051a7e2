#include "engine/control/status.h"

#include <fmt/core.h>

#include "engine/base/text.h"

namespace bcache {
namespace {

Error settings_need_server() {
  return {ESRCH, "settings last only while a server runs, and none holds this cache"};
}

Result<std::string> value_named(const CacheReadings& readings, const Configuration* configuration,
                                const std::string& name) {
  if (const Reading* reading = readings.total.now.find(name)) return reading->exact();
  if (readings.volumes.size() == 1) {
    const Reading* const reading = readings.volumes.front().now.find(name);
    if (reading != nullptr && !find_setting(name)) return reading->exact();
  }
  const auto setting = find_setting(name);
  if (!setting) {
    std::vector<std::string_view> names;
    for (const Setting& each : all_settings()) names.push_back(each.name);
    for (const Reading& each : readings.total.now.all) names.push_back(each.statistic->name);
    return Error{
        EINVAL,
        fmt::format(
            "unknown setting or statistic '{}'{} {} lists the statistics, and {} the settings",
            printable(name), suggest(name, names, "."),
            advise("status", subject_of(readings).first_device(), "--all"),
            advise("get", subject_of(readings).first_device()))};
  }
  if (configuration == nullptr) return settings_need_server();
  return printable((*setting)->syntax.print(*configuration));
}

}  // namespace

Result<std::string> answer_status(const CacheReadings& readings,
                                  const std::vector<std::string>& arguments) {
  const std::string form = arguments.size() == 1 ? arguments.front() : "";
  if (form == "summary") return status_summary(readings);
  if (form == "full") return status_in_full(readings);
  if (form == "layout") return status_layout(readings);
  if (form == "volumes") return status_volumes(readings);
  if (form == "wait") return status_of_wait(readings);
  if (form == "json") return status_json(readings);
  if (form == "prometheus") return status_prometheus(readings);
  return Error{EINVAL, fmt::format("status has no form '{}'", printable(form))};
}

Result<std::string> answer_get(const CacheReadings& readings, const Configuration* configuration,
                               const std::vector<std::string>& names) {
  std::string out;
  if (names.empty()) {
    if (configuration == nullptr) return settings_need_server();
    for (const Setting& setting : all_settings()) {
      out += fmt::format("{}={}\n", setting.name, printable(setting.syntax.print(*configuration)));
    }
  }
  for (const std::string& name : names) {
    const auto value = value_named(readings, configuration, name);
    TRY(value);
    out += (names.size() == 1 ? "" : name + "=") + *value + "\n";
  }
  return out;
}

}  // namespace bcache
