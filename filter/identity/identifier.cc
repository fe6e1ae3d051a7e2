#include "filter/identity/identifier.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/utsname.h>

#include <filesystem>

#include "engine/base/text.h"
#include "engine/io/file.h"
#include "filter/identity/command_text.h"
#include "filter/identity/digest.h"
#include "filter/identity/file_marks.h"
#include "filter/identity/format1_identity.h"

namespace bcache {
namespace {

// A stranger's write is missed if it comes this soon after our last before a crash. A qemu-nbd
// still writes what it has buffered once its client is gone.
constexpr Duration kLease = std::chrono::seconds(1);
constexpr Duration kLeaseOfLateWrites = std::chrono::seconds(3);

bool share_storage(const std::string& path, const std::string& other) {
  const std::optional<Storage> first = Storage::of(path);
  const std::optional<Storage> second = Storage::of(other);
  return first && second && first->overlaps(*second);
}

// None unless every path leads to one.
std::vector<LocalDisk> local_disks(const std::vector<std::string>& paths) {
  std::vector<LocalDisk> disks;
  for (const std::string& path : paths) {
    std::optional<LocalDisk> disk = LocalDisk::at(path);
    if (!disk) return {};
    disks.push_back(std::move(*disk));
  }
  return disks;
}

// Empty unless the file is a qcow2 image.
std::string qcow2_header(const std::string& path) {
  constexpr size_t kLength = 80;
  const FileDescriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
  std::string header(kLength, '\0');
  const bool is_read = pread(file.get(), header.data(), kLength, 0) == std::ssize(header);
  return is_read && header.starts_with("QFI\xfb") ? header : "";
}

// Other formats may keep their data in further files, and a qcow2 image says whether it does.
bool is_whole_image(const std::string& path, const std::vector<std::string>& arguments) {
  constexpr std::array kRaw = {"raw", "-fraw", "--format=raw"};
  if (std::ranges::find_first_of(arguments, kRaw) != arguments.end()) return true;
  const std::string header = qcow2_header(path);
  if (header.empty()) return false;
  const bool has_backing_file = header.substr(8, 8) != std::string(8, '\0');
  const bool has_data_file = header[7] >= 3 && (header[79] & 4) != 0;
  return !has_backing_file && !has_data_file;
}

std::string host_name() {
  utsname system{};
  return uname(&system) == 0 ? system.nodename : "";
}

uint64_t joint_medium(const std::vector<LocalDisk>& disks) {
  Digest digest;
  for (const LocalDisk& disk : disks) {
    if (disk.medium() == 0) return 0;
    digest.add(disk.medium());
  }
  return digest.value();
}

Result<StampReading> joint_stamp(const std::vector<LocalDisk>& disks) {
  StampReading all;
  Digest version;
  Digest seal;
  bool is_sealed = true;
  for (const LocalDisk& disk : disks) {
    Result<StampReading> one = disk.stamp();
    if (!one || !one->stamp) return one;
    is_sealed &= one->stamp.seal != 0;
    all = {{version.add(one->stamp.version).value(),
            is_sealed ? seal.add(one->stamp.seal).value() : 0, all.stamp.size + one->stamp.size},
           std::max(all.modified, one->modified),
           std::max(all.changed, one->changed)};
  }
  return all;
}

}  // namespace

Identifier::Identifier(const Parameters& parameters)
    : parameters_(parameters),
      names_(Names::of(parameters.plugin)),
      format1_digest_(format1_name_digest(parameters.plugin)),
      command_(command_text(parameters)) {
  const PluginProfile& plugin = parameters.plugin;
  for (const std::string& file : plugin.values("file")) files_.push_back(canonical_path(file));
  is_made_of_files_ = plugin.serves_its_files();
  if (plugin.starts_qemu_nbd()) {
    const std::vector<std::string> arguments = plugin.values("arg");
    for (const std::string& argument : arguments) {
      if (LocalDisk::at(argument)) files_.push_back(canonical_path(argument));
    }
    is_made_of_files_ = files_.size() == 1 && is_whole_image(files_[0], arguments);
  }
  if (!plugin.serves_its_files()) return;
  if (const auto descriptor = plugin.last_value("fd"))
    files_.push_back(canonical_path("/proc/self/fd/" + *descriptor));
  if (const auto directory = plugin.last_value("dir")) directory_ = canonical_path(*directory);
  if (const auto descriptor = plugin.last_value("dirfd"))
    directory_ = canonical_path("/proc/self/fd/" + *descriptor);
}

std::vector<std::string> Identifier::paths_of(const std::string& name) const {
  if (directory_.empty()) return files_;
  if (name.empty() || name.find('/') != std::string::npos) return {};
  return {directory_ + "/" + name};
}

// Each export may be another part of what the parameters name.
bool Identifier::name_chooses_part() const {
  return parameters_.configuration.exports == Exports::kPerName && directory_.empty() &&
         !parameters_.plugin.is_one_disk();
}

AttachRequest Identifier::identify(const std::string& name) const {
  const Configuration& configuration = parameters_.configuration;
  const std::vector<std::string> paths = paths_of(name);
  const std::vector<LocalDisk> disks = local_disks(paths);
  BackingIdentity identity{.id = configuration.id,
                           .filters = names_.filters,
                           .address = names_.address,
                           .unknown = names_.unknown,
                           .medium = name_chooses_part() ? 0 : joint_medium(disks),
                           .command = command_,
                           .is_volatile = parameters_.plugin.is_in_memory(),
                           .places = places_of(name, disks)};
  if (!disks.empty() && std::ranges::all_of(disks, &LocalDisk::is_device)) {
    const bool is_all_there_is = identity.medium != 0 && parameters_.plugin.serves_its_files();
    identity.naming = is_all_there_is ? Naming::kByMedium : Naming::kPassing;
  }
  HostAccess host = access_to(name, disks);
  const Result<StampReading> reading = host.stamp();
  identity.has_times = reading && reading->stamp.seal != 0;
  const bool is_one_file = paths.size() == 1 && !name_chooses_part();
  return {
      .name = name,
      .label = configuration.exports == Exports::kSingle ? configuration.label : "",
      .identity = identity,
      .host = std::move(host),
      .translate_format1 =
          format1_translator(identity, format1_digest_, is_one_file ? paths[0] : ""),
      .kind = configuration.backing,
      .is_said_to_be_plain = configuration.is_backing_given,
      .reserved = configuration.backing_journal,
      .disk_size = configuration.disk_size ? std::optional(configuration.disk_size) : std::nullopt,
      .host_name = host_name(),
      .is_remote = is_remote(),
      .force_run = configuration.force_run,
      .fills = parameters_.preload.fills};
}

// What the requests or the name choose of the part `within`.
uint64_t Identifier::part_of(const std::string& name, uint64_t within) const {
  Digest choice;
  if (names_.part != 0) choice.add(names_.part);
  if (name_chooses_part()) choice.add(name);
  return choice.value() == 0 ? within : choice.add(within).value();
}

std::vector<Place> Identifier::places_of(const std::string& name,
                                         const std::vector<LocalDisk>& disks) const {
  std::vector<Place> places;
  places.reserve(disks.size() + 1);
  for (const LocalDisk& disk : disks)
    places.push_back({disk.place().disk, part_of(name, disk.place().part)});
  // Notes in format 2 know a qemu-nbd only by its command.
  if ((disks.empty() || parameters_.plugin.starts_qemu_nbd()) && names_.disk != 0 &&
      directory_.empty()) {
    Digest choice;
    if (names_.part != 0) choice.add(names_.part);
    if (name_chooses_part()) choice.add(name);
    places.push_back({names_.disk, choice.value()});
  }
  return places;
}

HostAccess Identifier::access_to(const std::string& name,
                                 const std::vector<LocalDisk>& disks) const {
  HostAccess host;
  if (!is_made_of_files_ || disks.empty()) return host;
  std::vector<HostLock::File> files;
  for (const LocalDisk& disk : disks) {
    if (!disk.file().empty()) files.push_back({disk.file(), part_of(name, disk.place().part)});
  }
  host.marks = [files] { return read_marks(files); };
  host.set_mark = marker_of(files);
  const PluginProfile& plugin = parameters_.plugin;
  // The ext2 filter writes once more when it is closed.
  if (files.size() != disks.size() || name_chooses_part() || plugin.has_below("ext2")) return host;

  host.stamp = [paths = paths_of(name), medium = joint_medium(disks),
                grows = plugin.starts_qemu_nbd()]() -> Result<StampReading> {
    const std::vector<LocalDisk> now = local_disks(paths);
    if (now.empty()) return Error::from_errno(ENOENT, "looking at " + printable(paths.front()));
    // If another file has taken its name, the plugin goes on with one that may be gone at exit.
    if (const uint64_t found = joint_medium(now); found != medium) return StampReading{{found}};
    Result<StampReading> reading = joint_stamp(now);
    if (reading && grows) reading->stamp.size = {};  // An image's size says nothing of its disk's.
    return reading;
  };
  host.sync = [files]() -> Status {
    for (const HostLock::File& file : files) TRY(sync_file(file.path));
    return {};
  };
  host.writes_late = !plugin.serves_its_files() || plugin.has_below("cache") ||
                     std::ranges::any_of(plugin.filters_below(),
                                         [](const Module& it) { return it.facts == nullptr; });
  // A network filesystem's server stamps a write by its own clock, when that arrives.
  if (std::ranges::all_of(disks, &LocalDisk::is_sure_to_answer) &&
      std::ranges::none_of(disks, &LocalDisk::is_device))
    host.lease = host.writes_late ? kLeaseOfLateWrites : kLease;
  return host;
}

std::shared_ptr<HostLock> Identifier::add_lock(AttachRequest& request, LockFile& lock_file,
                                               std::shared_ptr<HostLock> held) const {
  // qemu-nbd and the ondemand plugin lock their files themselves.
  const PluginProfile& plugin = parameters_.plugin;
  const bool locks_files =
      !held && plugin.serves_its_files() && !plugin.module().has(kLocksExports);
  std::vector<HostLock::File> files;
  for (const LocalDisk& disk :
       locks_files ? local_disks(paths_of(request.name)) : std::vector<LocalDisk>()) {
    if (!disk.takes_locks()) continue;
    if (disk.is_device()) files.push_back({disk.path(), part_of(request.name, 0)});
    if (!disk.file().empty())
      files.push_back({disk.file(), part_of(request.name, disk.place().part)});
  }
  if (!held) held = std::make_shared<HostLock>(lock_file, request.identity.places, files);
  request.host.lock = std::bind_front(&HostLock::take, held);
  return held;
}

Status Identifier::check_apart_from_cache(const std::string& name) const {
  for (const std::string& backing : paths_of(name)) {
    for (const std::string& cache : parameters_.cache_paths) {
      if (!share_storage(backing, cache)) continue;
      return Error{EINVAL, fmt::format("the cache {} is the backing {} itself, or overlaps it. "
                                       "Give cache= a device or file of its own",
                                       printable(cache), printable(backing))};
    }
  }
  return {};
}

Status Identifier::check_apart_from_backings(const std::string& device) const {
  const Error refusal{EINVAL,
                      printable(device) + " is among what the plugin serves, or overlaps it"};
  std::vector<std::string> backings = files_;
  if (!directory_.empty()) {
    if (canonical_path(std::filesystem::path(device).parent_path()) == directory_) return refusal;
    std::error_code unreadable;  // Then the plugin cannot list it either.
    for (const auto& entry : std::filesystem::directory_iterator(directory_, unreadable)) {
      backings.push_back(entry.path());
    }
  }
  const auto overlaps = [&](const std::string& backing) { return share_storage(backing, device); };
  return std::ranges::any_of(backings, overlaps) ? refusal : Status();
}

std::optional<Storage> Identifier::storage_of(const std::string& name) const {
  const std::vector<std::string> paths = paths_of(name);
  return directory_.empty() || paths.empty() ? std::nullopt : Storage::of(paths[0]);
}

std::string Identifier::warning_of_format(const std::string& name) const {
  const std::vector<std::string> paths = paths_of(name);
  std::error_code unknown;
  if (paths.size() != 1 || may_hang(name) || !std::filesystem::is_regular_file(paths[0], unknown) ||
      qcow2_header(paths[0]).empty())
    return "";
  return fmt::format(
      "warning: {} is a qcow2 image, and is served as its raw bytes. NBD cannot make it grow, so a "
      "write that needs more room fails with ENOSPC. See \"A qcow2 image\" in "
      "nbdkit-bcache-filter(1)",
      printable(paths[0]));
}

bool Identifier::outlasts_a_reboot() const {
  const PluginProfile& plugin = parameters_.plugin;
  if (!plugin.serves_its_files()) return !plugin.is_in_memory();
  const std::vector<std::string> paths = directory_.empty() ? files_ : std::vector{directory_};
  return paths.empty() || !std::ranges::all_of(paths, is_in_memory);
}

bool Identifier::may_hang(const std::string& name) const {
  const PluginProfile& plugin = parameters_.plugin;
  if (plugin.is_held_back()) return true;
  if (!plugin.serves_its_files()) return !plugin.is_in_memory();
  const std::vector<LocalDisk> disks = local_disks(paths_of(name));
  return disks.empty() || !std::ranges::all_of(disks, &LocalDisk::is_sure_to_answer);
}

}  // namespace bcache
