#include "engine/control/settings_table.h"

#include <fmt/ranges.h>

#include <array>
#include <sstream>

#include "engine/base/text.h"
#include "engine/control/setting_syntax.h"
#include "engine/store/formatter.h"

namespace bcache {
namespace {

constexpr std::array<std::string_view, 4> kModeNames = {"writethrough", "writeback", "writearound",
                                                        "none"};
constexpr size_t kLongestId = 256;
constexpr uint64_t kMostConnections = 64;
constexpr uint64_t kHighestFreePercent = 20;

// Each value adds to those before it. A file and `all` may also share one, with a comma.
SettingSyntax warm_syntax() {
  const auto parse = [](Configuration& all, std::string_view text) {
    const std::string lower = lower_case(text);
    if (text.empty()) return false;
    if (lower == "off") {
      all.warm_profiles.clear();
      all.warm_all = false;
      return true;
    }
    const size_t length = text.size();
    if (lower.starts_with("all,") || lower == "all") {
      text.remove_prefix(std::min(length, sizeof "all"));
    } else if (lower.ends_with(",all")) {
      text.remove_suffix(sizeof "all");
    }
    all.warm_all |= text.size() != length;
    if (!text.empty()) all.warm_profiles.emplace_back(text);
    return true;
  };
  const auto print = [](const Configuration& all) {
    std::string text;
    for (const std::string& path : all.warm_profiles) text += "," + path;
    if (all.warm_all) text += ",all";
    return text.empty() ? "off" : text.substr(1);
  };
  return {"FILE|all|off", always_expect("the path of a profile, all or off"), parse, print};
}

// Each value adds to those before it.
SettingSyntax trusted_filters_syntax() {
  const auto parse = [](Configuration& all, std::string_view text) {
    std::istringstream names{std::string(text)};
    for (std::string name; getline(names, name, ',');) all.trusted_filters.push_back(name);
    return true;
  };
  const auto print = [](const Configuration& all) {
    return fmt::format("{}", fmt::join(all.trusted_filters, ","));
  };
  return {"NAME", always_expect("the name of a filter"), parse, print};
}

std::vector<Setting> make_settings() {
  using enum Changes;
  const auto boolean = boolean_value();
  const auto auto_size = size_value().or_word("auto", 0_B);
  const auto size_off_or_auto = size_value().or_off().or_word("auto", kAutoSize);
  const auto short_time = duration_value(BareNumber::kRefused);
  const auto long_time = duration_value(BareNumber::kSeconds);
  const auto percentage = [](uint64_t most) { return number_value(0, most).with_optional("%"); };
  const auto auto_number = [](uint64_t most) { return number_value(0, most).or_word("auto", 0); };

  return {
      {"size", kAtStart,
       field(&Configuration::size, size_value(kMinimumCacheSize).or_word("auto", 0_B)),
       "Create the cache file with this size if it is missing."},
      {"bucket-size", kAtStart, field(&GeometryRequest::bucket_size, auto_size),
       "A new cache's unit of allocation."},
      {"block-size", kAtStart, field(&GeometryRequest::block_size, auto_size),
       "A new cache's smallest write."},
      {"journal-size", kAtStart, field(&GeometryRequest::journal_size, auto_size),
       "The size of a new cache's journal."},

      {"mode", kLive, field(&Settings::mode, choice_value({kModeNames.begin(), kModeNames.end()})),
       "Where writes go.", "cache_mode"},
      {"write-only", kLive, field(&Settings::write_only, boolean),
       "Cache writes, but never what is read."},
      {"durability", kLive, field(&Settings::durability, choice_value({"flush", "write", "none"})),
       "When a write becomes safe from a crash."},
      {"journal-delay", kLive, field(&Settings::journal_delay, short_time),
       "The longest that an unflushed write waits for a commit.", "journal_delay_ms", "ms"},
      {"on-exit", kLive, field(&Settings::on_exit, choice_value({"drain", "keep"})),
       "What becomes of dirty data when the server exits."},
      {"memory", kLive, field(&Settings::memory, size_value(kMinimumMemory)),
       "The budget for index nodes, write buffers and hot data."},
      {"replacement", kLive,
       field(&Settings::replacement, choice_value({"frequency", "lru", "fifo", "random"})),
       "How data is chosen for eviction.", "cache_replacement_policy"},

      {"sequential-cutoff", kLive, field(&Settings::sequential_cutoff, size_off_or_auto),
       "A stream longer than this bypasses the cache; 0 caches everything.", "sequential_cutoff"},
      {"sequential-merge", kLive, field(&Settings::sequential_merge, boolean),
       "Count adjacent requests as one stream.", "sequential_merge"},
      {"sequential-average", kLive, field(&Settings::sequential_average, boolean),
       "Bypass from the first byte for a connection whose streams are long."},
      {"congested-read", kLive, field(&Settings::congested_read, short_time.or_off()),
       "The read latency at which the cache counts as congested; 0 is off.",
       "congested_read_threshold_us", "us"},
      {"congested-write", kLive, field(&Settings::congested_write, short_time.or_off()),
       "The same for writes.", "congested_write_threshold_us", "us"},
      {"readahead", kLive, field(&Settings::readahead, size_off_or_auto),
       "The size that a miss is rounded up to; 0 is off."},
      {"warm", kAtStart, warm_syntax(),
       "Fetch a profile, or the whole disk, in the background. It may be repeated."},

      {"writeback-percent", kLive, field(&Settings::writeback_percent, percentage(100)),
       "The share of the cache that may stay dirty.", "writeback_percent"},
      {"writeback-delay", kLive,
       field(&Settings::writeback_delay, long_time.also({"off", "none"}, {})),
       "How long writeback waits after a clean volume becomes dirty.", "writeback_delay"},
      {"writeback-rate", kLive, field(&Settings::writeback_rate, rate_value().or_word("auto", 0_B)),
       "A fixed rate of writeback, in bytes a second.", "writeback_rate", "s"},
      {"writeback-running", kLive, field(&Settings::writeback_running, boolean),
       "False pauses writeback, but not a drain.", "writeback_running"},
      {"writeback-threads", kLive,
       field(&Settings::writeback_threads, auto_number(kMaximumWritebackThreads)),
       "How many writeback requests may be in flight."},
      {"writeback-max-age", kLive, field(&Settings::writeback_max_age, long_time.or_off()),
       "Dirty data older than this is written back, however busy the disk; 0 is off."},
      {"backing-block", kLive,
       field(&Settings::backing_block, power_of_two_value(512_B, 64_MiB).or_word("auto", 0_B)),
       "The unit that writeback fills and aligns to."},
      {"backing-connections", kLive,
       field(&Settings::backing_connections, auto_number(kMostConnections)),
       "How many connections may be opened into the plugin."},
      {"backing-timeout", kLive,
       field(&Settings::backing_timeout, long_time.or_off().or_word("off", {})),
       "How long a request waits for a backing that answers nothing."},

      {"discard", kLive, field(&Settings::discard, boolean), "Discard a bucket before its reuse."},
      {"freelist-percent", kLive,
       field(&Settings::freelist_percent, percentage(kHighestFreePercent).or_word("auto", 0)),
       "The share of buckets that is kept free.", "freelist_percent"},
      {"error-limit", kLive, field(&Settings::error_limit, number_value(1, UINT32_MAX)),
       "The cache is retired after this many errors.", "io_error_limit"},
      {"error-halflife", kLive,
       field(&Settings::error_halflife, number_value(0, INT64_MAX).or_off().or_word("off", 0)),
       "The count of errors halves in this many requests.", "io_error_halflife"},

      {"id", kAtStart, field(&Configuration::id, text_value(kLongestId)),
       "Your name for the backing's content, such as an ETag or a version."},
      {"label", kAtStart, field(&Configuration::label, text_value(kLongestLabel)),
       "A name to show in status."},
      {"backing", kAtStart,
       make_syntax(
           choice_value({"plain", "labelled", "journaled"})
               .also({"labeled"}, static_cast<uint64_t>(BackingKind::kLabelled))
               .also({"journalled"}, static_cast<uint64_t>(BackingKind::kJournaled)),
           [](const Configuration& all) { return static_cast<uint64_t>(all.backing); },
           [](Configuration& all, uint64_t kind) {
             all.backing = static_cast<BackingKind>(kind);
             all.is_backing_given = true;
           }),
       "Whether the backing starts with a Linux bcache superblock, or ends with a journal."},
      {"backing-journal", kAtStart,
       make_syntax(
           size_value(kMinimumBackingJournal),
           [](const Configuration& all) {
             return all.backing_journal.value_or(kDefaultBackingJournal);
           },
           [](Configuration& all, ByteCount size) { all.backing_journal = size; }),
       "How much of a journaled backing's end to reserve, at its first use."},
      {"disk-size", kAtStart, field(&Configuration::disk_size, size_value().or_word("auto", 0_B)),
       "The size of a journaled backing's disk, without the journal, at its first use."},
      {"http-validator", kAtStart,
       field(&Configuration::http_validator, choice_value({"auto", "last-modified", "none"})),
       "What tells the versions of an HTTP image apart, if its mirrors' ETags differ."},
      {"force-run", kAtStart, field(&Configuration::force_run, boolean),
       "Serve or take over a backing without its cache, or believe an outdated half of a mirror."},
      {"exports", kAtStart, field(&Configuration::exports, choice_value({"single", "per-name"})),
       "Whether each export name is a disk of its own."},
      {"trust-filter", kAtStart, trusted_filters_syntax(),
       "Trust a filter that is not nbdkit's own. It may be repeated."},
  };
}

std::string with_hyphens(std::string_view key) {
  std::string name = lower_case(key);
  std::replace(name.begin(), name.end(), '_', '-');
  return name;
}

bool has_parameter_prefix(std::string_view key) {
  return with_hyphens(key).starts_with(kParameterPrefix);
}

std::string_view without_parameter_prefix(std::string_view key) {
  return has_parameter_prefix(key) ? key.substr(kParameterPrefix.size()) : key;
}

// `writeback_rate` counts sectors and `writeback-rate` bytes, so here a hyphen does matter.
bool spelled_as_in_sysfs(const Setting& setting, std::string_view key) {
  const std::string_view name = without_parameter_prefix(key);
  return lower_case(name) == setting.sysfs_name || with_hyphens(name) != setting.name;
}

}  // namespace

std::span<const Setting> all_settings() {
  static const std::vector<Setting> table = make_settings();
  return table;
}

Result<const Setting*> find_setting(std::string_view key) {
  const std::string name = with_hyphens(without_parameter_prefix(key));
  std::string known;
  std::vector<std::string_view> names;
  for (const Setting& setting : all_settings()) {
    names.push_back(setting.name);
    if (name == setting.name || (!name.empty() && name == with_hyphens(setting.sysfs_name))) {
      return &setting;
    }
    known.append(known.empty() ? "" : ", ").append(setting.name);
  }
  const std::string all = fmt::format("; the settings{} are: {}",
                                      has_parameter_prefix(key) ? ", after 'bcache-'," : "", known);
  std::string nearest = suggest(name, names, all);
  if (has_parameter_prefix(key) && nearest != all)
    nearest.insert(nearest.find('\'') + 1, kParameterPrefix);
  return Error{EINVAL, fmt::format("unknown setting '{}'{}", printable(key), nearest)};
}

std::string suggest_parameter(std::string_view key) {
  const Result<const Setting*> without_prefix = find_setting(key);
  std::vector<std::string> keys = {"cache"};
  for (const Setting& setting : all_settings())
    keys.push_back(std::string(kParameterPrefix).append(setting.name));
  return suggest(without_prefix ? std::string(kParameterPrefix).append((*without_prefix)->name)
                                : with_hyphens(key),
                 {keys.begin(), keys.end()});
}

bool is_setting_key(std::string_view key) {
  const std::string name = lower_case(key);
  const auto settings = all_settings();
  return has_parameter_prefix(key) ||
         std::any_of(settings.begin(), settings.end(), [&](const Setting& setting) {
           return !name.empty() && name == setting.sysfs_name;
         });
}

Status apply_setting(Configuration& configuration, std::string_view key, std::string_view value) {
  const auto found = find_setting(key);
  TRY(found);
  const Setting& setting = **found;
  std::string text(value);
  if (spelled_as_in_sysfs(setting, key) && parse_number(value)) text += setting.sysfs_unit;
  if (setting.syntax.parse(configuration, text)) return {};
  return Error{EINVAL, fmt::format("{}={}: expected {}", printable(key), printable(value),
                                   setting.syntax.expected(text))};
}

std::string settings_help() {
  const Configuration defaults;
  std::string help;
  for (const Setting& setting : all_settings()) {
    const std::string value = setting.syntax.print(defaults);
    help += fmt::format("{}{}={}{}\n    {}\n", kParameterPrefix, setting.name,
                        setting.syntax.placeholder,
                        value.empty() ? "" : " (default: " + value + ")", setting.help);
  }
  return help;
}

std::string_view mode_name(Mode mode) { return kModeNames[static_cast<size_t>(mode)]; }

}  // namespace bcache
