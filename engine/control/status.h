// The forms that a cache's state is printed in. Each ends with a newline.
#pragma once

#include "engine/control/readings.h"
#include "engine/control/settings_table.h"

namespace bcache {

// The answers to what people ask first.
std::string status_summary(const CacheReadings& readings);
// What a command that makes no progress is waiting for, to follow "waiting for"; or nothing.
std::string status_of_wait(const CacheReadings& readings);
// The summary, and then every statistic.
std::string status_in_full(const CacheReadings& readings);
// What the cache is, rather than how it fares: geometry, devices and volumes.
std::string status_layout(const CacheReadings& readings);
std::string status_volumes(const CacheReadings& readings);
// The statistic `served_as` without this filter: those below it, the plugin and its parameters.
std::string backing_in(std::string_view served_as);
// Its plugin and parameters. Release 0.1 did not record them.
std::string describe_backing_of(const Readings& volume);
std::string status_json(const CacheReadings& readings);
std::string status_prometheus(const CacheReadings& readings);

// Answers the two commands that only look, with or without a server. The argument of `status` is
// "summary", "full", "layout", "volumes", "wait", "json" or "prometheus"; those of `get` name
// statistics and settings. Without a server there is no `configuration`.
Result<std::string> answer_status(const CacheReadings& readings,
                                  const std::vector<std::string>& arguments);
Result<std::string> answer_get(const CacheReadings& readings, const Configuration* configuration,
                               const std::vector<std::string>& names);

}  // namespace bcache
