#include "filter/exports/export_sources.h"

#include <fmt/core.h>

#include "engine/base/text.h"
#include "filter/process/log.h"
#include "filter/process/shutdown.h"

namespace bcache {

// What is kept of an export's backing while the export is open. Under the mutex.
struct ExportSources::Disk {
  std::optional<Storage> storage;  // If it has any on this host.
  // A volume that returns from offline keeps its lock.
  std::weak_ptr<HostLock> lock;
  std::vector<Place> places;
};

ExportSources::ExportSources(CacheSet& cache, NoteStore& notes, const Parameters& parameters,
                             const Identifier& identifier, LockFile& lock_file, bool is_read_only)
    : cache_(cache),
      parameters_(parameters),
      identifier_(identifier),
      lock_file_(lock_file),
      is_read_only_(is_read_only),
      is_single_(parameters.configuration.exports == Exports::kSingle),
      thin_names_(cache, notes, identifier.address(), parameters.cache_paths.front()) {}

void ExportSources::start(nbdkit_backend* backend, const std::map<std::string, bool>& resumed) {
  backend_ = backend;
  thin_names_.refresh();
  if (is_single_) single_ = &cache_.exports().pin("", source_for(""));
  for (const auto& [name, is_writable] : resumed) {
    if (const Result<ExportTable::Handle> handle = open_for_client(name))
      cache_.exports().resume(*handle, is_writable);
  }
  if (is_single_ && !parameters_.preload.empty()) single_->reach_in_background();
}

Result<ExportTable::Handle> ExportSources::open_for_client(const std::string& name) {
  const PluginProfile& plugin = parameters_.plugin;
  const bool is_thin = cache_.thin_volumes().contains(name);
  if (is_thin) {
    thin_names_.add(name);
  } else if (!name.empty() && (plugin.ignores_export_name() || plugin.is_one_disk())) {
    TRY(thin_names_.refuse_lost(name));
  }
  const bool is_alias = is_single_ && !is_thin && !name.empty();
  if (is_alias && !plugin.ignores_export_name()) {
    return Error{ENOENT,
                 fmt::format("{} is refused: the plugin may have a disk for each export name, and "
                             "this server caches only the one without a name. Start it with "
                             "bcache-exports=per-name, or connect without a name",
                             backing_title(name))};
  }
  return cache_.exports().open(is_alias ? "" : name, ExportHandle::User::kClient,
                               [&] { return source_for(name); });
}

Result<ExportTable::Handle> ExportSources::open_for_command(const std::string& name) {
  if (cache_.thin_volumes().contains(name)) {
    thin_names_.add(name);
    return cache_.exports().open(name, ExportHandle::User::kCommand,
                                 [&] { return source_for(name); });
  }
  if (ExportTable::Handle held = cache_.exports().find(name)) return held;
  return Error{ENOTCONN, backing_title(name) +
                             (is_single_ ? " is served only with bcache-exports=per-name"
                                         : " is out of reach until a client connects to it")};
}

Result<std::shared_ptr<void>> ExportSources::take_exclusive_use(const std::string& name) {
  const PluginProfile& plugin = parameters_.plugin;
  if (!plugin.module().has(kLocksExports) || is_read_only_ || plugin.holds("share=true") ||
      cache_.thin_volumes().contains(name))
    return std::shared_ptr<void>();
  Lock lock(mutex_);
  while (!in_exclusive_use_.insert(name).second) {
    if (!plugin.holds("wait=true") || Shutdown::is_requested())
      return Error{EBUSY, backing_title(name) + " is locked by another client"};
    use_ended_.wait(lock, cache_.calls().runtime.now() + kReviewInterval);
  }
  lock.unlock();
  return std::shared_ptr<void>(this, [this, name](void* /*self*/) {
    const Lock held(mutex_);
    in_exclusive_use_.erase(name);
    use_ended_.notify_all();
  });
}

ExportSource ExportSources::source_for(const std::string& name) {
  Connector connector = connect_to_plugin(backend_, parameters_.plugin, name,
                                          [this, name] { return !identifier_.may_hang(name); });
  // This name is a thin volume's, which may be removed before its client has it.
  if (is_single_ && !name.empty())
    connector.open = [name](bool) { return Error{ENOENT, "there is no " + backing_title(name)}; };
  return {std::move(connector),
          [this, name, disk = std::make_shared<Disk>()] { return describe(name, disk); },
          parameters_.preload, is_single_ || !is_read_only_};
}

Result<AttachRequest> ExportSources::describe(const std::string& name,
                                              const std::shared_ptr<Disk>& disk) {
  AttachRequest request = identifier_.identify(name);
  request.is_read_only = is_read_only_;
  // An export's file that is missing from a folder has been removed.
  const bool is_removed =
      !is_single_ && parameters_.plugin.serves_its_files() && !identifier_.storage_of(name);
  request.may_be_offline =
      !parameters_.plugin.hides_its_disk() && identifier_.may_hang(name) && !is_removed;
  if (!is_single_) {
    TRY(identifier_.check_apart_from_cache(name));
    TRY(accept_as_distinct(name, request.identity.medium, disk));
  }

  Lock lock(mutex_);
  std::shared_ptr<HostLock> held =
      disk->places == request.identity.places ? disk->lock.lock() : nullptr;
  lock.unlock();
  held = identifier_.add_lock(request, lock_file_, held);
  lock.lock();
  disk->lock = held;
  disk->places = request.identity.places;
  return request;
}

// Two volumes over one disk would each cache what the other overwrites. A volume without clients
// counts too, for the sake of what it has cached.
Status ExportSources::accept_as_distinct(const std::string& name, uint64_t medium,
                                         const std::shared_ptr<Disk>& disk) {
  if (const Lock lock(mutex_); accepted_.contains(name) && accepted_[name].lock() == disk)
    return {};
  const bool is_one_disk = parameters_.plugin.is_one_disk();
  const std::optional<Storage> storage = identifier_.storage_of(name);
  const auto refuse_if_same = [&](const std::string& other,
                                  const std::optional<Storage>& its) -> Status {
    if (other == name || !(is_one_disk || (storage && its && storage->overlaps(*its)))) return {};
    return Error{EEXIST,
                 fmt::format("the exports \"{0}\" and \"{1}\" are one disk, which is cached "
                             "as \"{1}\"; connect to that",
                             printable_name(name), printable_name(other))};
  };

  // A link made since cannot take the disk from the name that has its volume. Looking at another
  // export's file can hang, so those that are known to be other files are left out.
  const bool is_told_by_medium = storage && S_ISREG(storage->base.st_mode) && medium != 0;
  const auto may_be_same = [&](const BackingIdentity& other) {
    return !is_told_by_medium || other.medium == medium || other.format1 ||
           other.naming != Naming::kLasting;
  };
  if (!cache_.catalog().record_of(name) && (is_one_disk || storage)) {
    for (const std::string& other : cache_.catalog().names_where(may_be_same)) {
      if (!cache_.find(other)) TRY(refuse_if_same(other, identifier_.storage_of(other)));
    }
  }
  if (const std::string warning = identifier_.warning_of_format(name);
      !warning.empty() && !is_read_only_)
    log_message(Severity::kNotice, warning);

  const Lock lock(mutex_);
  std::erase_if(accepted_, [](const auto& each) { return each.second.expired(); });
  for (const auto& [other, held] : accepted_) {
    if (const std::shared_ptr<Disk> its = held.lock()) TRY(refuse_if_same(other, its->storage));
  }
  disk->storage = storage;
  accepted_[name] = disk;
  return {};
}

}  // namespace bcache
