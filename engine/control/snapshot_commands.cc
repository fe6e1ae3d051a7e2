#include "engine/control/snapshot_commands.h"

#include <nlohmann/json.hpp>
#include <thread>

#include "engine/base/text.h"
#include "engine/set/cache_set.h"

namespace bcache {
namespace {

std::string list_snapshots(CacheSet& cache, ControlHost& host, bool as_json) {
  auto json = nlohmann::ordered_json::array();
  std::vector<TextRow> rows = {{"NAME", "EXPORT", "SIZE", "USED", "TAKEN", "STATE"}};
  for (const SnapshotReport& each : cache.snapshots().report()) {
    const Duration age = age_of(each.taken, cache.calls().runtime.wall_time());
    rows.push_back({printable_name(each.name), printable_name(each.exported_as),
                    human_size(each.size), human_size(each.used), moment_ago(age),
                    each.problem.empty() ? "ok" : printable(each.problem)});
    json.push_back({{"name", as_utf8(each.name)},
                    {"export", as_utf8(each.exported_as)},
                    {"uri", host.uri_of(each.exported_as)},
                    {"size", each.size.value},
                    {"used", each.used.value},
                    {"age", to_seconds(age)},
                    {"given_up", !each.problem.empty()},
                    {"problem", as_utf8(each.problem)}});
  }
  return as_json ? json.dump(2) + "\n" : rows.size() > 1 ? in_columns(rows) : "";
}

}  // namespace

Result<std::string> run_snapshot_command(CacheSet& cache, ControlHost& host,
                                         const ControlRequest& request,
                                         const std::optional<std::string>& volume,
                                         const Progress& progress) {
  const std::string name = request.arguments.empty() ? "" : request.arguments.front();
  if (request.command == "snapshot list") return list_snapshots(cache, host, name == "json");
  const std::string exported_as = SnapshotTable::export_name(name, volume);
  SnapshotTable& snapshots = cache.snapshots();
  if (request.command == "snapshot create") {
    TRY(host.check_snapshots());
    if (cache.catalog().record_of(exported_as))
      return Error{EEXIST, "a volume has the name " + printable_name(exported_as)};
    const auto held = host.volume(volume.value_or(""), ControlHost::Use::kRead);
    TRY(held);
    TRY(snapshots.create(*held, name, exported_as));
    return request.arguments.size() > 1 ? host.uri_of(exported_as) : "";
  }
  if (request.command == "snapshot hold") {
    const Result<SnapshotTable::Handle> own = snapshots.open(exported_as);
    TRY(own);
    while (progress({}, {})) std::this_thread::sleep_for(std::chrono::milliseconds(50));
    // The name may be another's by now.
    TRY(snapshots.remove(exported_as, own->snapshot.get()));
  } else {
    TRY(snapshots.remove(exported_as));
  }
  return std::string();
}

}  // namespace bcache
