#include "filter/identity/identifier.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/utsname.h>

#include <filesystem>

#include "engine/base/text.h"
#include "engine/io/file.h"
#include "filter/identity/command_text.h"
#include "filter/identity/digest.h"
#include "filter/identity/format1_identity.h"
#include "filter/identity/http_stamp.h"

namespace bcache {
namespace {

constexpr Duration kFileStampInterval = std::chrono::seconds(1);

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

Stamp joint_stamp(const std::vector<LocalDisk>& disks, StampSource::Reading reading) {
  Digest version;
  Digest seal;
  bool is_sealed = true;
  ByteCount size;
  for (const LocalDisk& disk : disks) {
    const Stamp stamp = disk.stamp(reading);
    if (!stamp) return {};
    version.add(stamp.version);
    seal.add(stamp.seal);
    is_sealed &= stamp.seal != 0;
    size += stamp.size;
  }
  return {version.value(), is_sealed ? seal.value() : 0, size};
}

}  // namespace

Identifier::Identifier(const Parameters& parameters)
    : parameters_(parameters),
      names_(Names::of(parameters.plugin)),
      format1_digest_(format1_name_digest(parameters.plugin)),
      command_(command_text(parameters)),
      http_stamps_(http_stamps(parameters.plugin)) {
  const PluginProfile& plugin = parameters.plugin;
  for (const std::string& file : plugin.values("file")) files_.push_back(canonical_path(file));
  if (!plugin.serves_its_files()) return;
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
                           .format1 = Format1Identity{format1_digest_}};
  if (paths.size() == 1 && !name_chooses_part()) identity.format1->file = format1_file(paths[0]);
  if (!disks.empty() && std::ranges::all_of(disks, &LocalDisk::is_device)) {
    const bool is_all_there_is = identity.medium != 0 && parameters_.plugin.serves_its_files();
    identity.naming = is_all_there_is ? Naming::kByMedium : Naming::kPassing;
  }
  return {.name = name,
          .label = configuration.exports == Exports::kSingle ? configuration.label : "",
          .identity = std::move(identity),
          .places = places_of(name, disks),
          .stamps = stamps(paths, joint_medium(disks)),
          .kind = configuration.backing,
          .reserved = configuration.backing_journal,
          .host = host_name(),
          .force_run = configuration.force_run};
}

std::vector<Place> Identifier::places_of(const std::string& name,
                                         const std::vector<LocalDisk>& disks) const {
  Digest choice;
  if (names_.part != 0) choice.add(names_.part);
  if (name_chooses_part()) choice.add(name);

  std::vector<Place> places;
  for (const LocalDisk& disk : disks) {
    Place place = disk.place();
    if (choice.value() != 0) place.part = Digest(choice).add(place.part).value();
    places.push_back(place);
  }
  if (disks.empty() && names_.disk != 0 && directory_.empty())
    places.push_back({names_.disk, choice.value()});
  return places;
}

StampSource Identifier::stamps(const std::vector<std::string>& paths, uint64_t medium) const {
  // Asking takes a connection, beside those that the user has allowed.
  const bool may_connect = parameters_.configuration.settings.backing_connections.get() == 0;
  if (http_stamps_ && may_connect) return *http_stamps_;
  // The ext2 filter writes once more when it is closed.
  if (paths.empty() || name_chooses_part() || parameters_.plugin.has_below("ext2")) return {};
  const auto read = [paths, medium](StampSource::Reading how) {
    const std::vector<LocalDisk> disks = local_disks(paths);
    // If another file has taken its name, the plugin goes on with one that may be gone at exit.
    const uint64_t found = joint_medium(disks);
    return found == medium ? joint_stamp(disks, how) : Stamp{.version = found};
  };
  // Other servers may write to the file's other parts, and other layers of their own accord.
  const PluginProfile& plugin = parameters_.plugin;
  const bool writes_alone = plugin.serves_its_files() && names_.part == 0 && names_.unknown == 0;
  return {read, writes_alone ? kFileStampInterval : Duration()};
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
  if (paths.size() != 1 || may_hang(name)) return "";
  const FileDescriptor file(open(paths[0].c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
  struct stat facts {};
  std::string magic(4, '\0');
  if (!file || fstat(file.get(), &facts) != 0 || !S_ISREG(facts.st_mode) ||
      pread(file.get(), magic.data(), magic.size(), 0) != std::ssize(magic) || magic != "QFI\xfb") {
    return "";
  }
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
