#include "engine/set/provision.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/xattr.h>

#include <filesystem>

#include "engine/base/advice.h"
#include "engine/base/text.h"
#include "engine/io/signatures.h"
#include "engine/io/storage.h"

namespace bcache {
namespace {

using Devices = std::vector<std::unique_ptr<AioDevice>>;

enum class Finding {
  kUnreachable,
  kBlank,
  kCache,
  kForeign,
  kSpoilt,  // Unknown data beside a cache: half a mirror that has failed, and is never written.
};

// One of the user's paths, opened and looked at.
struct Candidate {
  std::string path;
  Finding finding = Finding::kUnreachable;
  std::unique_ptr<AioDevice> device;  // Null if it could not be opened.
  bool has_signature = false;
  std::string content;  // In words; empty if there is none.
  Error objection;      // Why it is no cache.
};
using Candidates = std::vector<Candidate>;

Status examine(AioDevice& device, Candidate& candidate) {
  Result<DeviceContent> content = classify_device(device);
  TRY(content);
  if (*content == DeviceContent::kBlank &&
      !is_blank(device.size(), device.descriptor(), std::bind_front(&Device::read_at, &device))) {
    content = DeviceContent::kOther;
  }
  // A whole cache is not probed: what it has cached of a guest's disk can look like anything.
  const Result<std::string> signatures =
      *content == DeviceContent::kCache ? std::string() : describe_signatures(device);
  TRY(signatures);
  const std::string name = printable(candidate.path);
  if (!signatures->empty() || *content == DeviceContent::kOther) {
    candidate.finding = Finding::kForeign;
    candidate.has_signature = !signatures->empty();
    candidate.content = signatures->empty() ? "data of an unknown kind" : *signatures;
    candidate.objection = {EEXIST, name + " is not a cache: it holds " + candidate.content};
  } else if (*content == DeviceContent::kBlank) {
    candidate.finding = Finding::kBlank;
    candidate.objection = {ENODATA, name + " is blank: it holds no cache"};
  } else {
    candidate.finding = Finding::kCache;
    candidate.content = "a cache";
  }
  return {};
}

Status refuse_content(const Candidate& candidate) {
  if (candidate.content.empty()) return {};
  return Error{EEXIST, fmt::format("{} holds {}. If that can go, give --force",
                                   printable(candidate.path), candidate.content)};
}

Status check_paths(const std::vector<std::string>& paths) {
  if (paths.empty() || paths.size() > kMaxDevices) {
    return Error{EINVAL, "a cache is one device, or two for a mirror"};
  }
  if (paths.size() == 1) return {};
  const std::optional<Storage> first = Storage::of(paths[0]);
  const std::optional<Storage> second = Storage::of(paths[1]);
  if (paths[0] == paths[1] || (first && second && first->overlaps(*second))) {
    return Error{EINVAL,
                 fmt::format("{} and {} are the same device, or overlap; a mirror needs two",
                             printable(paths[0]), printable(paths[1]))};
  }
  return {};
}

// The errors of a device that is lost, rather than forbidden or busy.
bool means_lost(const Error& error) {
  return error.code == ENOENT || error.code == ENXIO || error.code == ENODEV ||
         error.code == ENOMEDIUM || error.code == EIO;
}

Result<Candidates> survey(const std::vector<std::string>& paths, Access access) {
  TRY(check_paths(paths));
  Candidates candidates(paths.size());
  for (size_t i = 0; i < paths.size(); ++i) {
    Candidate& candidate = candidates[i];
    candidate.path = paths[i];
    Result<std::unique_ptr<AioDevice>> device = AioDevice::open(paths[i], access);
    if (device) candidate.device = std::move(*device);
    const Status examined = device ? examine(*candidate.device, candidate) : device.status();
    if (examined) continue;
    if (!means_lost(examined.error())) return examined.error();
    candidate.objection = examined.error();
  }
  return candidates;
}

bool any_is(const Candidates& candidates, Finding finding) {
  return std::ranges::any_of(candidates, [&](const auto& each) { return each.finding == finding; });
}

// The likeliest slip is to name the backing, so no way out is a command that would erase it.
constexpr const char* kNameTheCache =
    ". Name the cache, as it is given to cache=, and not the backing; `bcachectl list` shows those "
    "in use";

std::string name_the_cache(const std::string& /*path*/) { return kNameTheCache; }

std::string choose_a_cache(const std::string& path) {
  return fmt::format(
      ". cache= is the fast device, not the disk to be cached. If this is it, and all of it can "
      "go, add --force to {}",
      advise("format", {{path}}));
}

std::string force_the_format(const std::string& /*path*/) {
  return ". Is that the right path? If all of it can go, give --force";
}

Status refuse_foreign(const Candidates& candidates,
                      std::string (*way_out)(const std::string& path)) {
  for (const Candidate& candidate : candidates) {
    if (candidate.finding == Finding::kForeign)
      return Error{candidate.objection.code, candidate.objection.message + way_out(candidate.path)};
  }
  return {};
}

Error contradiction(const Device& device, std::string_view what, ByteCount has, ByteCount wanted) {
  return {EINVAL, fmt::format("{} has a {} of {}, not {}. The setting is for a new cache: leave it "
                              "out, or give another path",
                              printable(device.name()), what, human_size(has), human_size(wanted))};
}

Status check_size(const Device& device, ByteCount wanted) {
  if (!wanted || wanted.round_down(device.alignment()) == device.size()) return {};
  return contradiction(device, "size", device.size(), wanted);
}

// Gives files their size, and takes that back unless the cache came to be.
class NewFiles {
 public:
  NewFiles() = default;
  NewFiles(const NewFiles&) = delete;
  NewFiles& operator=(const NewFiles&) = delete;
  ~NewFiles() {
    std::error_code ignored;
    for (const std::string& path : allocated_) std::filesystem::resize_file(path, 0, ignored);
    for (const std::string& path : created_) unlink(path.c_str());
  }

  // Leaves `candidate` with a device, which has `size` unless that is 0.
  Status provide(Candidate& candidate, ByteCount size) {
    if (candidate.finding == Finding::kUnreachable) TRY(create(candidate, size));
    AioDevice& device = *candidate.device;
    if (size && !device.is_block_device() && lseek(device.descriptor(), 0, SEEK_END) == 0) {
      allocated_.push_back(candidate.path);
      TRY(device.extend(size));
    }
    return check_size(device, size);
  }
  void keep() { created_ = allocated_ = {}; }

 private:
  Status create(Candidate& candidate, ByteCount size) {
    const std::string& path = candidate.path;
    if (candidate.objection.code != ENOENT) return candidate.objection;
    // A file there would live in RAM, and its dirty data end with the next boot.
    if (absolute_path(path).starts_with("/dev/") && !absolute_path(path).starts_with("/dev/shm/"))
      return Error{ENOENT, "there is no device " + printable(path)};
    if (!size) {
      return Error{ENOENT, printable(path) +
                               " does not exist. To create a cache file, give its size: "
                               "bcache-size=10G, or --size to bcachectl"};
    }
    if (!FileDescriptor(open(path.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600)))
      return file_error("creating", path);
    created_.push_back(path);
    Result<std::unique_ptr<AioDevice>> device = AioDevice::open(path, Access::kExclusive);
    TRY(device);
    candidate.device = std::move(*device);
    return sync_parent_directory(path);
  }

  std::vector<std::string> created_;
  std::vector<std::string> allocated_;
};

Status check_geometry(const Device& device, const Geometry& has, const GeometryRequest& wanted) {
  if (wanted.bucket_size && wanted.bucket_size != has.bucket_size) {
    return contradiction(device, "bucket-size", has.bucket_size, wanted.bucket_size);
  }
  if (wanted.block_size && wanted.block_size != has.block_size) {
    return contradiction(device, "block-size", has.block_size, wanted.block_size);
  }
  if (wanted.journal_size && wanted.journal_size.round_up(has.bucket_size) != has.journal_size) {
    return contradiction(device, "journal-size", has.journal_size, wanted.journal_size);
  }
  return {};
}

// Keeps other users from reading a cache, and other programs from formatting it unasked.
void protect_cache(Runtime& runtime, AioDevice& device) {
  if (const auto notice = make_private(device)) runtime.log(Severity::kNotice, *notice);
  // A device that takes no writes may still have dirty data to give.
  sign_cache(device).ignore();
}

// Makes one cache of all the candidates, whatever they hold.
Status format_all(Runtime& runtime, Candidates& candidates, const NewCache& wanted) {
  if (wanted.size && wanted.size < kMinimumCacheSize) {
    return Error{EINVAL, fmt::format("a size of {} is too small: a cache needs at least {}",
                                     human_size(wanted.size), human_size(kMinimumCacheSize))};
  }
  if (wanted.approve) TRY(wanted.approve());
  NewFiles files;
  std::vector<Device*> devices;
  for (Candidate& candidate : candidates) {
    TRY(files.provide(candidate, wanted.size));
    devices.push_back(candidate.device.get());
  }
  TRY(check_format(runtime, devices, wanted.format));
  for (Candidate& candidate : candidates) TRY(candidate.device->stop_copying_on_write());
  TRY(format_cache(runtime, devices, wanted.format));
  for (Candidate& candidate : candidates) {
    if (candidate.finding == Finding::kForeign) TRY(wipe_signatures(*candidate.device));
    protect_cache(runtime, *candidate.device);
    TRY(candidate.device->flush());
  }
  files.keep();
  return {};
}

Result<Devices> take_caches(Runtime& runtime, Candidates& candidates) {
  for (Candidate& candidate : candidates) {
    if (candidate.finding != Finding::kForeign || candidate.has_signature ||
        !any_is(candidates, Finding::kCache))
      continue;
    candidate.finding = Finding::kSpoilt;
    candidate.objection.message = printable(candidate.path) + " holds no readable cache";
  }
  TRY(refuse_foreign(candidates, name_the_cache));
  if (const Candidate& first = candidates.front(); !any_is(candidates, Finding::kCache)) {
    return Error{first.objection.code,
                 first.objection.message + (first.finding == Finding::kBlank ? kNameTheCache : "")};
  }
  Devices devices;
  for (Candidate& candidate : candidates) {
    if (candidate.finding == Finding::kCache) {
      devices.push_back(std::move(candidate.device));
    } else {
      runtime.log(Severity::kNotice, candidate.objection.message);
    }
  }
  return devices;
}

Result<OpenCache> open_candidates(Runtime& runtime, NoteStore& notes, Candidates& candidates,
                                  const Settings& settings, OutdatedHalf outdated_half) {
  Result<Devices> devices = take_caches(runtime, candidates);
  TRY(devices);
  Result<std::unique_ptr<CacheSet>> set =
      CacheSet::open(runtime, notes, addresses_of(*devices), settings, outdated_half);
  TRY(set);
  OpenCache cache{std::move(*devices), std::move(*set)};
  if (cache.set->report().devices.size() < candidates.size()) {
    return Error{EINVAL, fmt::format("{} is not half of a mirror. Give it alone, or make it one "
                                     "with {}",
                                     printable(cache.devices.front()->name()),
                                     advise_new_mirror_half({{cache.devices.front()->name()}}))};
  }
  return cache;
}

// Fails unless all that the cache on `device` holds is also on its backings.
Status check_expendable(Runtime& runtime, NoteStore& notes, Device& device) {
  const std::string name = printable(device.name());
  const Result<std::unique_ptr<CacheSet>> set =
      CacheSet::open(runtime, notes, {&device}, {}, OutdatedHalf::kOnlyLook);
  if (!set) {
    return Error{EEXIST, fmt::format("{} holds a cache that may have dirty data, but cannot be "
                                     "read ({}). --force erases it",
                                     name, set.error().message)};
  }
  for (const VolumeReport& volume : (*set)->report().volumes) {
    if (volume.thin) {
      return Error{EEXIST, fmt::format("{} holds the thin volume \"{}\". --force erases it", name,
                                       printable(volume.name))};
    }
    if (volume.dirty) {
      return Error{EEXIST, fmt::format("{} holds {} of dirty data that its backing lacks. Drain "
                                       "it first, or lose it with --force",
                                       name, human_size(volume.dirty))};
    }
  }
  return {};
}

// Tells the owner records whose dirty data goes if all of `candidates` are formatted. A missing
// file gives up nothing: the cache may only be on a filesystem that is not mounted.
std::function<bool(const OwnerRecord&)> owners_held_by(const Candidates& candidates, bool force) {
  std::set<std::string> paths;
  std::optional<Superblock> old;
  for (const Candidate& candidate : candidates) {
    if (!candidate.device) continue;
    paths.insert(canonical_path(candidate.path));
    std::vector<std::string> damage;
    if (Result<Superblock> found = read_superblock(*candidate.device, damage)) old = *found;
  }
  return [paths, old, force](const OwnerRecord& owner) {
    const bool is_its_run = old && old->uuid == owner.cache && old->run == owner.run;
    if (!is_its_run && (!force || (old && old->uuid != owner.cache))) return false;
    const auto goes = [&](const std::string& path) {
      const bool has_moved_here = is_its_run && access(path.c_str(), F_OK) != 0;
      return has_moved_here || paths.contains(canonical_path(path));
    };
    return !owner.paths.empty() && owner.paths.size() <= paths.size() &&
           std::ranges::all_of(owner.paths, goes);
  };
}

}  // namespace

std::vector<Device*> addresses_of(const Devices& devices) {
  std::vector<Device*> addresses;
  addresses.reserve(devices.size());
  for (const auto& device : devices) addresses.push_back(device.get());
  return addresses;
}

Result<Devices> open_cache_devices(Runtime& runtime, const std::vector<std::string>& paths,
                                   Access access) {
  Result<Candidates> candidates = survey(paths, access);
  TRY(candidates);
  return take_caches(runtime, *candidates);
}

Result<OpenCache> open_cache(Runtime& runtime, NoteStore& notes,
                             const std::vector<std::string>& paths, Access access,
                             const Settings& settings) {
  Result<Candidates> candidates = survey(paths, access);
  TRY(candidates);
  const bool writes = access == Access::kExclusive;
  Result<OpenCache> cache =
      open_candidates(runtime, notes, *candidates, settings,
                      writes ? OutdatedHalf::kRefuse : OutdatedHalf::kOnlyLook);
  if (!cache || !writes) return cache;
  for (const auto& device : cache->devices) protect_cache(runtime, *device);
  return cache;
}

Result<OpenCache> open_or_create_cache(Runtime& runtime, NoteStore& notes,
                                       const std::vector<std::string>& paths,
                                       const NewCache& wanted, const Settings& settings,
                                       OutdatedHalf outdated_half) {
  TRY(validate_settings(settings));
  Result<Candidates> candidates = survey(paths, Access::kExclusive);
  TRY(candidates);
  if (!any_is(*candidates, Finding::kCache)) {
    TRY(refuse_foreign(*candidates, choose_a_cache));
    TRY(format_all(runtime, *candidates, wanted));
    for (Candidate& candidate : *candidates) {
      runtime.log(Severity::kNotice,
                  fmt::format("{} {} as a new cache of {}",
                              candidate.finding == Finding::kBlank ? "formatted" : "created",
                              printable(candidate.path), human_size(candidate.device->size())));
      candidate.finding = Finding::kCache;
    }
  }
  Result<OpenCache> cache = open_candidates(runtime, notes, *candidates, settings, outdated_half);
  TRY(cache);
  const Geometry geometry = cache->set->report().geometry;
  for (const auto& device : cache->devices) {
    TRY(check_size(*device, wanted.size));
    TRY(check_geometry(*device, geometry, wanted.format.geometry));
    protect_cache(runtime, *device);
    if (device->copies_on_write()) {
      runtime.log(Severity::kNotice,
                  fmt::format("warning: btrfs copies {} on write, so it may come to need several "
                              "times its size. To end that, drain it, then make it anew with {}",
                              printable(device->name()), advise("format", {paths})));
    }
    if (device->is_direct()) continue;
    runtime.log(Severity::kNotice, fmt::format("the filesystem of {} refuses O_DIRECT; using the "
                                               "page cache, which is as safe but slower",
                                               printable(device->name())));
  }
  return cache;
}

Status create_cache(Runtime& runtime, NoteStore& notes, const std::vector<std::string>& paths,
                    const NewCache& wanted, bool force) {
  Result<Candidates> candidates = survey(paths, Access::kExclusive);
  TRY(candidates);
  if (!force) {
    TRY(refuse_foreign(*candidates, force_the_format));
    for (Candidate& candidate : *candidates) {
      if (candidate.finding != Finding::kCache) continue;
      TRY(check_expendable(runtime, notes, *candidate.device));
    }
  }
  const auto is_given_up = owners_held_by(*candidates, force);
  TRY(format_all(runtime, *candidates, wanted));
  const Status withdrawn = release_owners(notes, is_given_up);
  if (withdrawn) return {};
  return withdrawn.error().during("formatted, but its old backing is still noted as incomplete");
}

std::optional<std::string> make_private(const AioDevice& device) {
  const int file = device.descriptor();
  struct stat facts {};
  if (fstat(file, &facts) != 0) return std::nullopt;
  const bool is_open_to_all = (facts.st_mode & (S_IROTH | S_IWOTH)) != 0;
  const bool is_open_by_umask = (facts.st_mode & (S_IRGRP | S_IWGRP)) != 0 &&
                                facts.st_uid == geteuid() && facts.st_gid == getegid() &&
                                fgetxattr(file, "system.posix_acl_access", nullptr, 0) < 0;
  const std::string name = printable(device.name());
  if ((is_open_to_all || is_open_by_umask) && !device.is_block_device() &&
      fchmod(file, facts.st_mode & S_IRWXU) == 0) {
    return name + " is now its owner's alone: it holds the disk's data";
  }
  if (!is_open_to_all) return std::nullopt;
  return fmt::format("warning: any user can read the disk's data in {}; `chmod o= {}` stops that",
                     name, shell_word(device.name()));
}

Status require_blank(AioDevice& device) {
  Candidate candidate;
  candidate.path = device.name();
  TRY(examine(device, candidate));
  return refuse_content(candidate);
}

Status overwrite_device(const std::string& path, ByteCount size, bool force,
                        const std::function<Status(std::unique_ptr<AioDevice>)>& use) {
  Result<Candidates> candidates = survey({path}, Access::kExclusive);
  TRY(candidates);
  Candidate& candidate = candidates->front();
  NewFiles files;
  TRY(files.provide(candidate, size));
  if (!force) TRY(refuse_content(candidate));
  if (candidate.finding == Finding::kForeign) TRY(wipe_signatures(*candidate.device));
  if (candidate.finding == Finding::kCache) TRY(wipe_superblocks(*candidate.device));
  TRY(use(std::move(candidate.device)));
  files.keep();
  return {};
}

}  // namespace bcache
