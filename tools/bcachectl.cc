// bcachectl's command line. The work is in the functions that invocation.h declares.
#include <CLI/CLI.hpp>

#include "engine/base/text.h"
#include "engine/control/setting_syntax.h"
#include "engine/control/values.h"
#include "tools/console.h"
#include "tools/invocation.h"

namespace bcache {
namespace {

using Action = Status (*)(const Invocation&);

constexpr const char* kOverview = R"(Examples:
  bcachectl status /dev/nvme0n1               Is the backing complete? How are the hits?
  bcachectl set /dev/nvme0n1 mode=writeback   Change a setting under load.
  bcachectl drain /dev/nvme0n1                Put all earlier writes on the backing.

`bcachectl help COMMAND` tells more, and `man bcachectl` tells all.

Exit status: 0 success, 1 failure, 2 bad usage, 3 no server is running, 4 damage or loss found,
5 the cache is in use, 124 timed out, 130 interrupted.)";

std::string live_settings_help() {
  std::string help = "Settings:\n";
  for (const Setting& setting : all_settings()) {
    if (setting.changes != Changes::kLive) continue;
    help.append("  ").append(setting.name).append("=").append(setting.syntax.placeholder);
    help.append("\n      ").append(setting.help).append("\n");
  }
  return help + "\n";
}

// Declares one command's arguments, which are parsed into an Invocation.
class Syntax {
 public:
  Syntax(CLI::App& app, Invocation& invocation) : app_(app), invocation_(invocation) {}

  template <typename T, typename Field>
  CLI::Option* value(const std::string& names, Field& field, const ValueKind<T>& kind,
                     const std::string& help) {
    const auto store = [&field, kind, names](const std::string& text) {
      const std::optional<T> parsed = kind.parse(text);
      if (!parsed) {
        throw CLI::ValidationError(
            names, "expected " + kind.expected(text) + ", not '" + printable(text) + "'");
      }
      field = *parsed;
    };
    return app_.add_option_function<std::string>(names, store, help)->type_name(kind.placeholder);
  }

  CLI::Option* text(const std::string& names, std::optional<std::string>& field,
                    const std::string& placeholder, const std::string& help) {
    return value(names, field, text_value(SIZE_MAX), help)->type_name(placeholder);
  }

  CLI::Option* flag(const std::string& names, bool& field, const std::string& help) {
    return app_.add_flag_callback(
        names, [&field] { field = true; }, help);
  }

  Syntax& words(const std::string& name, const std::string& help, bool required) {
    app_.add_option(name, invocation_.arguments, help)->required(required)->type_name("");
    return *this;
  }
  Syntax& word(const std::string& name, const std::string& help) {
    app_.add_option_function<std::string>(
            name, [&words = invocation_.arguments](const std::string& given) { words = {given}; },
            help)
        ->required()
        ->type_name("");
    return *this;
  }
  // To qemu-img and truncate, +20M means 20 MiB more. Taken as 20 MiB, it would shrink.
  Syntax& whole_size() {
    app_.get_option("SIZE")->check([](const std::string& text) -> std::string {
      return trimmed(text).starts_with('+') ? "give the whole new size, not an amount to add" : "";
    });
    return *this;
  }
  Syntax& volume_name(const std::string& names = "NAME") {
    text(names, invocation_.volume, "", "The volume's export name.")->required();
    return *this;
  }
  Syntax& volume() {
    text("-e,--export", invocation_.volume, "NAME", "The volume, in a cache that has several.");
    return *this;
  }
  Syntax& range() {
    auto* offset = value("OFFSET", invocation_.offset, size_value(), "Where the range begins.");
    offset->needs(value("LENGTH", invocation_.length, size_value(),
                        "Its length. Without a range, the whole export."));
    return volume();
  }
  Syntax& timeout() {
    value("-t,--timeout", invocation_.timeout, duration_value(BareNumber::kSeconds),
          "Give up after this long, such as 90s or 5min.");
    return *this;
  }
  Syntax& connect() {
    text("--connect", invocation_.connect, "URI", "Be a client of this export meanwhile.");
    return *this;
  }
  Syntax& force(const std::string& help) {
    flag("-f,--force", invocation_.force, help);
    return *this;
  }
  Syntax& mirror() {
    text("--mirror", invocation_.mirror, "PATH", "The mirror's other device, if no server runs.");
    return *this;
  }
  Syntax& mirror_or_degraded() {
    mirror().flag("--degraded", invocation_.degraded, "Go on without it.");
    return *this;
  }

  CLI::App& app() const { return app_; }

 private:
  CLI::App& app_;
  Invocation& invocation_;
};

class CommandLine {
 public:
  CommandLine() {
    app_.set_version_flag("-V,--version", "bcachectl " PACKAGE_VERSION);
    app_.footer(kOverview);
    app_.require_subcommand(0, 1);
    add_list();
    add_looking();
    add_steering();
    add_ranges();
    add_managing();
    add_running();
    add_volumes();
    add_devices();
    add_format();
    add_rescue();
    add_help();
  }

  Status run(int argc, char** argv) {
    // CLI11 takes the words last first, and would give `--export=` the next word as its value.
    std::vector<std::string> words;
    for (int index = argc - 1; index > 0; --index) {
      std::string word = argv[index];
      if (word.starts_with("--") && word.find('=') == word.size() - 1) {
        word.pop_back();
        words.emplace_back();
      }
      words.push_back(std::move(word));
    }
    try {
      app_.parse(words);
    } catch (const CLI::Success& request) {
      std::ostringstream text;
      app_.exit(request, text);
      return print_output(text.str());
    } catch (const CLI::ParseError& error) {
      return usage_error(error.what(), {argv + 1, argv + argc});
    }
    if (app_.got_subcommand("help")) return print_help();
    if (action_ == nullptr) return Error{kBadUsage, "no command given; see `bcachectl --help`"};
    return action_(invocation_);
  }

 private:
  static Error unknown_command(const CLI::App& parent, const std::string& word) {
    std::vector<std::string_view> names;
    for (const CLI::App* each : parent.get_subcommands({})) names.push_back(each->get_name());
    const std::string family = parent.get_parent() == nullptr ? "" : " " + parent.get_name();
    return {kBadUsage, "unknown command '" + printable(word) + "'" +
                           suggest(lower_case(word), names, ";") + " `bcachectl" + family +
                           " --help` lists them"};
  }

  Error usage_error(const std::string& problem, const std::vector<std::string>& words) const {
    const CLI::App* app = &app_;
    std::string command;
    size_t depth = 0;
    for (; !app->get_subcommands().empty(); ++depth) {
      app = app->get_subcommands().front();
      command += " " + app->get_name();
    }
    if (!app->get_subcommands({}).empty() && depth < words.size())
      return unknown_command(*app, words[depth]);

    std::vector<std::string> options;
    for (const CLI::Option* option : app->get_options()) {
      for (const std::string& name : option->get_lnames()) options.push_back("--" + name);
    }
    const std::vector<std::string> extras = app->remaining();
    const std::string stray =
        extras.empty() ? "" : extras.front().substr(0, extras.front().find('='));
    const std::string nearest =
        stray.starts_with("--") ? suggest(stray, {options.begin(), options.end()}, ";") : ";";
    return {kBadUsage, printable(problem) + nearest + " see `bcachectl" + command + " --help`"};
  }

  // A name of two words is a command under the first. `form` is the argument for `run_status`.
  Syntax command(const std::string& name, Action action, const std::string& help,
                 const std::string& example, const std::string& form = "") {
    const size_t space = name.find(' ');
    CLI::App& parent =
        space == std::string::npos ? app_ : *app_.get_subcommand(name.substr(0, space));
    CLI::App& app = *parent.add_subcommand(name.substr(space + 1), help);
    app.group("Commands")->footer("Example:\n  bcachectl " + name + " " + example);
    app.add_option("CACHE", invocation_.cache, "The cache's device or file.")
        ->required()
        ->type_name("");
    app.callback([=, this] {
      invocation_.command = name;
      if (invocation_.arguments.empty() && !form.empty()) invocation_.arguments = {form};
      action_ = action;
    });
    return {app, invocation_};
  }

  void add_looking() {
    Syntax status = command("status", run_status, "Show state and statistics, running or not.",
                            "cache.img --json | jq .dirty_data", "summary");
    const auto form = [&](const char* flag, const char* name, const char* help) {
      return status.app().add_flag_callback(
          flag, [this, name] { invocation_.arguments = {name}; }, help);
    };
    auto* all = form("-a,--all", "full", "Add every statistic.");
    auto* json = form("--json", "json", "Print every statistic, as one JSON object.");
    form("--prometheus", "prometheus", "Print Prometheus metrics.")->excludes(json)->excludes(all);
    json->excludes(all);
    status.volume().mirror();

    Syntax top = command("top", run_top, "Watch a running cache.", "cache.img -d 5s").volume();
    top.value("-d,--interval", invocation_.interval, refresh_interval(),
              "The time between updates; 1s unless given.");
    top.value("-n,--count", invocation_.frames, number_value(1, UINT32_MAX),
              "Exit after this many updates.");

    command("show", run_show, "Show a cache's geometry, devices and volumes, or a backing's label.",
            "cache.img", "layout")
        .mirror();
    command("get", run_get, "Print settings or statistics.", "cache.img mode dirty_data")
        .words("NAME", "A setting or a statistic. Without any, all the settings.", false)
        .volume()
        .mirror();
    command("identify", run_identify, "Print a cache's type and names as udev properties.",
            "/dev/nvme0n1");
  }

  void add_list() {
    CLI::App& list = *app_.add_subcommand(
        "list", "List this host's running caches, their backings and dirty data.");
    list.group("Commands")->footer("Example:\n  bcachectl list --json | jq '.[].paths[]'");
    CLI::Option* json =
        list.add_flag("--json")->description("Print a JSON array, with an object for each cache.");
    list.callback([this, json] {
      invocation_.arguments = {json->count() != 0 ? "json" : "text"};
      action_ = run_list;
    });
  }

  void add_help() {
    CLI::App& help = *app_.add_subcommand("help", "Describe a command.");
    help.group("Commands")->footer("Example:\n  bcachectl help mirror add");
    help.add_option("COMMAND", help_words_, "One of those that `bcachectl help` lists.")
        ->type_name("");
  }

  Status print_help() {
    const CLI::App* app = &app_;
    std::string parents;
    for (const std::string& word : help_words_) {
      const std::vector<const CLI::App*> named =
          app->get_subcommands([&](const CLI::App* each) { return each->get_name() == word; });
      if (named.empty()) return unknown_command(*app, word);
      parents += (parents.empty() ? "" : " ") + app->get_name();
      app = named.front();
    }
    app_.clear();
    return print_output(app->help(parents));
  }

  static ValueKind<Duration> refresh_interval() {
    ValueKind<Duration> kind = duration_value(BareNumber::kSeconds);
    kind.expected = always_expect("a time of at least 10ms");
    kind.parse = [inner = kind.parse](std::string_view text) {
      const auto interval = inner(text);
      return interval >= std::chrono::milliseconds(10) ? interval : std::nullopt;
    };
    return kind;
  }

  void add_steering() {
    CLI::App& set = command("set", run_set, "Change settings until the server exits.",
                            "cache.img mode=writeback sequential-cutoff=0")
                        .words("SETTING", "NAME=VALUE. All take effect, or none.", true)
                        .volume()
                        .app();
    set.footer(live_settings_help() + set.get_footer());
    command("drain", run_drain, "Wait until all earlier writes are on the backing and flushed.",
            "cache.img --timeout 10min && cp disk.img backup.img")
        .volume()
        .connect()
        .timeout()
        .mirror_or_degraded();
    command("clear-stats", run_in_server, "Set the counters to zero.", "cache.img");
    command("gc", run_in_server, "Collect garbage now.", "cache.img").timeout();
  }

  void add_ranges() {
    command("profile", run_profile, "Print the ranges that clients have read, in order.",
            "cache.img > boot.profile")
        .volume();
    Syntax warm =
        command("warm", run_warm, "Load a range or a profile into the cache.", "cache.img 0 2G")
            .range()
            .timeout();
    warm.text("--from", invocation_.profile, "FILE",
              "A profile or an nbdkit log, perhaps gzipped; - is standard input.")
        ->excludes(warm.app().get_option("OFFSET"));
    command("pin", run_in_server, "Load a range and keep it cached, across restarts too.",
            "cache.img 0 64M")
        .range()
        .timeout();
    command("unpin", run_in_server, "Let a pinned range be evicted again.", "cache.img 0 64M")
        .range();
    command("invalidate", run_in_server, "Forget the clean data of a range.", "cache.img").range();
  }

  void add_managing() {
    command("attach", run_attach, "Bind a volume to its backing.", "cache.img --force")
        .force("Accept a backing that has moved, and keep the dirty data.")
        .volume()
        .mirror_or_degraded();
    command("detach", run_detach, "Drain a volume, forget its data and pass requests through.",
            "cache.img")
        .force("Lose the dirty data of a volume that is not being served.")
        .volume()
        .timeout()
        .mirror_or_degraded();
    command("stop", run_in_server, "Stop the server, and wait until it has exited.", "cache.img")
        .timeout();
  }

  void add_running() {
    Syntax restart =
        command("restart", run_restart,
                "Replace the server with what is installed now; clients reconnect.", "cache.img")
            .timeout();
    restart.value("-s,--size", invocation_.new_cache.size, size_value(),
                  "A larger size= for the plugin, as for S3.");
    restart
        .value("--pid", invocation_.pid, number_value(1, INT32_MAX),
               "Name the server by its process, in place of CACHE.")
        ->excludes(restart.app().get_option("CACHE")->required(false));

    command("handover", run_in_server,
            "Offer a journaled disk to another host, for a live migration.", "cache.img")
        .volume()
        .timeout()
        .app()
        .add_flag_callback(
            "--cancel", [this] { invocation_.arguments = {"cancel"}; }, "Take the offer back.");

    app_.add_subcommand("snapshot", "Create, list or remove snapshots of a running disk.")
        ->group("Commands")
        ->require_subcommand(1);
    Syntax create = command("snapshot create", run_snapshot_create,
                            "Serve the disk as it is now, read-only, as the export @NAME.",
                            "cache.img backup --run 'qemu-img convert \"$uri\" backup.img'")
                        .word("NAME", "The snapshot's name. With --run, it may be left out.")
                        .volume();
    create.app().get_option("NAME")->required(false);
    create.text("--run", invocation_.run, "COMMAND",
                "Run this with the snapshot's $uri, and then remove it.");
    command("snapshot list", run_in_server, "List the snapshots, with the room that they use.",
            "cache.img", "text")
        .app()
        .add_flag_callback(
            "--json", [this] { invocation_.arguments = {"json"}; }, "Print a JSON array.");
    command("snapshot remove", run_in_server, "End a snapshot; its readers get errors.",
            "cache.img backup")
        .word("NAME", "The snapshot's name.")
        .volume();
  }

  void add_volumes() {
    app_.add_subcommand("volume", "Create, resize, remove or list volumes.")
        ->group("Commands")
        ->require_subcommand(1);
    command("volume create", run_volume, "Make a thin volume, which lives on the cache alone.",
            "cache.img scratch 1T")
        .volume_name()
        .word("SIZE", "What clients see; only what they write takes space.")
        .mirror_or_degraded();
    command("volume resize", run_volume, "Change the size of a thin volume that has no client.",
            "cache.img scratch 2T")
        .volume_name()
        .word("SIZE", "The new size.")
        .whole_size()
        .force("Lose the data beyond it.")
        .mirror_or_degraded();
    command("volume remove", run_volume, "Erase a volume that has no client.",
            "cache.img scratch --force")
        .volume_name("NAME,-e,--export")
        .force("Lose the data that is nowhere else.")
        .mirror_or_degraded();
    command("volume list", run_status, "List the volumes, with the space that thin ones use.",
            "cache.img", "volumes")
        .mirror();
  }

  void add_devices() {
    ByteCount& size = invocation_.new_cache.size;
    app_.add_subcommand("mirror", "Add a second device, or remove one.")
        ->group("Commands")
        ->require_subcommand(1);
    command("mirror add", run_mirror_add, "Make the cache a mirror, or rebuild its lost half.",
            "/dev/nvme0n1 /dev/nvme1n1")
        .word("DEVICE", "The device or file to overwrite.")
        .force("Overwrite it even if it is not blank.")
        .timeout()
        .value("-s,--size", size, size_value(kMinimumCacheSize),
               "Create a missing file with this size.");
    command("mirror remove", run_mirror_remove, "Make a mirror a cache of one device.",
            "/dev/nvme0n1 missing")
        .word("DEVICE", "The one to remove: its path, its UUID, or `missing`.")
        .mirror();
    Syntax resize = command("resize", run_resize,
                            "Grow the cache, or shrink one that no server holds.", "cache.img 20G");
    resize.value("SIZE", size, size_value(kMinimumCacheSize),
                 "The new size; all of the device unless given.");
    resize.whole_size().timeout().mirror_or_degraded();
  }

  void add_rescue() {
    Syntax check =
        command("check", run_check, "Verify a cache that no server holds.", "cache.img --repair");
    CLI::Option* repair =
        check.flag("--repair", invocation_.repair, "Mend what costs no dirty data.");
    check.flag("-f,--force", invocation_.force, "Mend the rest too, giving up what is lost.")
        ->needs(repair);
    check.timeout().mirror_or_degraded();
    command("salvage", run_salvage, "Copy the readable dirty data out of a damaged cache.",
            "cache.img copy-of-disk.img")
        .word("TARGET", "The backing or a copy of it: a file, a device or an NBD URI.")
        .force("Accept a target that holds other data, or is larger than the volume.")
        .volume()
        .timeout()
        .mirror_or_degraded();
  }

  void add_format() {
    Syntax format = command("format", run_format, "Make an empty cache, or label a backing.",
                            "cache.img --size 10G");
    FormatOptions& options = invocation_.new_cache.format;
    auto* mirror =
        format.text("MIRROR", invocation_.mirror, "", "A second device, to make a mirror.");
    format.value("-s,--size", invocation_.new_cache.size, size_value(),
                 "Create a missing file with this size.");
    format.value("-b,--bucket,--bucket-size", options.geometry.bucket_size, size_value(),
                 "The unit of allocation; 512K unless the cache is small.");
    format.value("-w,--block,--block-size", options.geometry.block_size, size_value(),
                 "The smallest write; the device's unless given.");
    auto* journal = format.value("--journal-size", options.geometry.journal_size, size_value(),
                                 "The journal's size; by the cache's size unless given.");
    format.value("-l,--label", options.label, text_value(kLongestLabel), "A name for people.");
    format.flag("-f,--force,--wipe-bcache", invocation_.force,
                "Overwrite a filesystem, other data, or a cache with dirty data.");

    CLI::App& app = format.app();
    auto* cache = app.add_flag("-C,--cache")->description("Make a cache, which is the default.");
    auto* backing = format.flag("-B,--bdev", invocation_.backing_device,
                                "Make a labelled backing instead. A plain one needs no format.");
    backing->excludes(cache)->excludes(mirror)->excludes(journal);
    ValueKind<ByteCount> sectors = size_value();
    sectors.parse = [](std::string_view text) {
      return parse_size(std::string(text) + (parse_number(text) ? "s" : ""));
    };
    format
        .value("-o,--data-offset", invocation_.data_offset, sectors,
               "Where its data begins; a bare number is sectors.")
        ->needs(backing);
    const auto explain = [this](const std::string& parameter) {
      invocation_.server_parameters.push_back(parameter);
    };
    app.add_flag_callback(
        "--writeback", [=] { explain("bcache-mode=writeback"); }, "Not stored; see bcache-mode.");
    app.add_flag_callback(
        "--discard", [=] { explain("bcache-discard=true"); }, "Not stored; see bcache-discard.");
    app.add_option_function<std::string>(
        "--cache_replacement_policy",
        [=](const std::string& policy) { explain("bcache-replacement=" + policy); },
        "Not stored; see bcache-replacement.");
  }

  CLI::App app_{"Control the caches of nbdkit's bcache filter.", "bcachectl"};
  Invocation invocation_;
  std::vector<std::string> help_words_;
  Action action_ = nullptr;
};

ExitCode exit_code_for(const Error& error) {
  switch (error.code) {
    case kBadUsage:
      return ExitCode::kUsage;
    case kNoServer:
      return ExitCode::kNoServer;
    case kFoundDamage:
      return ExitCode::kDamage;
    case EBUSY:
      return ExitCode::kInUse;
    case kOutOfTime:
      return ExitCode::kTimedOut;
    case ECANCELED:
      return ExitCode::kInterrupted;
    default:
      return ExitCode::kFailure;
  }
}

}  // namespace
}  // namespace bcache

int main(int argc, char** argv) {
  using namespace bcache;
  try {
    const Status outcome = CommandLine().run(argc, argv);
    if (outcome) return static_cast<int>(ExitCode::kSuccess);
    print_notice(outcome.error().message);
    return static_cast<int>(exit_code_for(outcome.error()));
  } catch (const std::exception& failure) {
    print_notice(failure.what());
    return static_cast<int>(ExitCode::kFailure);
  }
}
