#include "tests/crash/rig.h"

#include "engine/format/node.h"
#include "engine/store/assembly.h"
#include "engine/store/formatter.h"

namespace bcache::sim {
namespace {

Remains new_machine(const Hardware& hardware, Random& random) {
  Remains machine{.hardware = hardware, .caches = std::vector<Medium>(hardware.caches.size())};
  machine.ram.room = hardware.shared_memory;
  for (const BackingInfo& backing : hardware.backings) {
    Model& model =
        machine.models.emplace_back(std::make_shared<Cells>(backing.size, random.next()));
    machine.backings.emplace_back(make_backing(hardware, model, random, 4));
    machine.inodes.emplace_back();
  }
  if (hardware.thin_size) {
    machine.models.emplace_back(std::make_shared<Cells>(hardware.thin_size, random.next()));
  }
  return machine;
}

// By the kind in the header of the set that was written there.
bool is_index_node(const Medium& cache, ByteCount offset) {
  const ByteVector header = cache.intended().visible().read(ByteRange::at(offset, kSectorSize));
  Decoder in(header);
  if (in.u64() == 0) return false;  // Its checksum.
  const uint32_t kind = in.u32();
  return kind == static_cast<uint32_t>(NodeKind::kLeaf) ||
         kind == static_cast<uint32_t>(NodeKind::kInterior);
}

}  // namespace

Image make_backing(const Hardware& hardware, Model& model, Random& random, uint64_t hole_odds) {
  constexpr ByteCount kLongestRun = 64_KiB;
  const Cells& cells = model.cells();
  Image image;
  for (ByteRange rest = cells.bytes(cells.all()); !rest.empty();) {
    const ByteRange run = rest.first((random.below(kLongestRun) + 1_B).round_up(kSectorSize));
    rest.begin = run.end;
    if (random.one_in(hole_odds)) continue;
    const Value value = model.begin_change(ChangeKind::kWrite, cells.covering(run));
    image.write(hardware.data_offset() + run.begin, cells.encode(value, cells.covering(run)));
    model.note_sent(value, cells.covering(run));
    model.end_change(value, Answer::kDurable);
  }
  if (hardware.labelled) {
    Uuid uuid;
    random.fill(uuid.bytes);
    image.write(BackingLabel::kPlace.begin, BackingLabel::create(uuid, {})->encoded());
  }
  // Half have been used before, for so long that the epochs' tags soon come round.
  if (hardware.is_journaled() && random.one_in(2)) {
    const ByteCount size = cells.bytes(cells.all()).end + hardware.reserved;
    JournalHeader header{*JournalLayout::plan(size, hardware.reserved, 16_KiB)};
    random.fill(header.disk.bytes);
    header.epoch = kLastEpochTag - random.below(8);
    image.write(to_bytes(JournalLayout::header_of(size).begin), header.encode());
  }
  return image;
}

Hardware Hardware::with(GeometryRequest geometry, uint64_t buckets, BackingInfo backing) {
  // The journal's size depends on the device's, so grow the device until the buckets fit.
  DeviceShape shape{.size = kHeaderArea + geometry.bucket_size * buckets};
  for (;; shape.size += geometry.bucket_size) {
    const auto plan = Geometry::plan(geometry, shape.size, shape.block_size);
    if (plan && shape.size / geometry.bucket_size >= plan->first_bucket() + buckets) break;
    INVARIANT(shape.size < 1_GiB);
  }
  return {{shape}, geometry, {backing}};
}

Rig::Rig(Simulation& simulation, const Hardware& hardware, Excuses* excuses)
    : Rig(simulation, new_machine(hardware, simulation.chance()), excuses) {
  const Status formatted = format_cache(simulation_, devices(), {.geometry = hardware.geometry});
  if (!formatted) simulation_.fail("format: " + formatted.error().message);
}

Rig::Rig(Simulation& simulation, Remains remains, Excuses* excuses)
    : simulation_(simulation), server_{.excuses = excuses} {
  restore(std::move(remains));
}

std::vector<Device*> Rig::devices() {
  std::vector<Device*> devices;
  for (MemoryDevice& device : caches_) devices.push_back(&device);
  return devices;
}

std::vector<Device*> Rig::members() {
  std::vector<Device*> all = devices();
  if (all.size() == 1 || !assemble(all).status().failed_with(Reason::kNotAMirror)) return all;
  // As an operator would, give the one that the cache went on with.
  return {std::ranges::max(all, {}, [](Device* device) {
    const Result<Assembly> alone = assemble({device});
    return alone && !alone->superblock.is_mirror() ? alone->superblock.sequence + 1 : 0;
  })};
}

Status Rig::start(const Settings& settings) {
  INVARIANT(cache_ == nullptr);
  simulation_.trace("START");
  const uint64_t changes_before = changes_;
  auto opened = CacheSet::open(simulation_, *notes_, members(), settings);
  if (changes_ != changes_before) simulation_.fail("broken promise: opening wrote to a device");
  TRY(opened);
  cache_ = std::move(*opened);
  server_.durable_writes_since =
      settings.durability.get() == Durability::kWrite ? simulation_.now() : kNever;
  server_.may_inherit_loss = has_failed_backing_flush() || past_.has_risked_loss;
  cache_->start();
  Status attached = open_volumes();
  if (!attached) halt();
  return attached;
}

AttachRequest Rig::offer(size_t index) {
  const bool is_file = hardware_.kind == DiskKind::kFile;
  AttachRequest request{.name = backing_disk(index).name(),
                        .identity = {.id = hardware_.has_id && !is_file ? backing_id : "",
                                     .has_times = is_file,
                                     .places = {hardware_.place_of(index)}},
                        .host = is_file ? access_to_file(index) : HostAccess(),
                        .backing = backings_[index],
                        .kind = hardware_.labelled ? BackingKind::kLabelled : BackingKind::kPlain,
                        .is_remote = hardware_.kind == DiskKind::kRemote,
                        .force_run = force_run,
                        .may_be_offline = offline_export_ != nullptr};
  if (const uint64_t address = hardware_.single_export) {
    request.identity.address = address;
    if (!request.identity.id.empty()) request.identity.id += std::to_string(hardware_.first_medium);
  }
  if (hardware_.is_journaled()) {
    request.kind = BackingKind::kJournaled;
    request.reserved = hardware_.reserved;
    request.disk_size = hardware_.backings[index].size;
  }
  if (hardware_.kind != DiskKind::kRemote)
    request.identity.medium = index == 0 ? hardware_.first_medium : UINT64_MAX - index;
  if (hardware_.kind == DiskKind::kDevice) request.identity.naming = Naming::kByMedium;
  return request;
}

HostAccess Rig::access_to_file(size_t index) {
  const auto call = [this, index](const std::function<void(Inode&)>& action) {
    const auto pause = [this] {
      simulation_.wait_for_io(simulation_.chance().below(Duration(std::chrono::microseconds(100))));
    };
    pause();
    if (!server_.dead) action(inodes_[index]);
    pause();
    return server_.dead ? Error{ENODEV, "the host is down"} : Status();
  };
  HostAccess host{.lease = std::chrono::seconds(1)};
  host.stamp = [call]() -> Result<StampReading> {
    StampReading reading;
    TRY(call([&](Inode& inode) { reading = inode.now; }));
    return reading;
  };
  host.sync = [call] { return call([](Inode& inode) { inode.saved = inode.now; }); };
  host.marks = [call]() -> Result<std::vector<ByteVector>> {
    std::vector<ByteVector> marks;
    TRY(call([&](Inode& inode) { marks.assign(inode.mark.empty() ? 0 : 1, inode.mark); }));
    return marks;
  };
  host.set_mark = [this, call](const ByteVector& mark) {
    return call([&](Inode& inode) {
      inode.mark = mark;
      inode.touch(simulation_.wall_time());
      inode.saved = inode.now;
    });
  };
  return host;
}

void Rig::serve_offline(size_t index, Export& served) {
  offline_export_ = &served;
  offline_ticket_ = {};
  plugin(index).refuses_to_open = true;
  if (served.connect(false, offline_ticket_)) {
    simulation_.trace("OFFLINE");
    CheckedVolume checked(simulation_, server_, cache_->find(backing_disk(index).name()),
                          models_[index], &backing_disk(index), hardware_.data_offset());
    while_offline(checked);
    has_suspected_backing_ |= !offline_ticket_.check();
  }
  plugin(index).refuses_to_open = false;
  offline_export_ = nullptr;
}

Status Rig::open_volumes() {
  cache_->calls().model = hardware_.plugin.model;
  for (size_t i = 0; i < backings_.size(); ++i) {
    const std::string& name = backing_disk(i).name();
    Export& served =
        cache_->exports().pin(name, {plugin(i).connector(), [this, i] { return offer(i); }});
    if (i == 0) first_export_ = &served;
    if (while_offline) serve_offline(i, served);
    OfflineTicket none;
    TRY(served.connect(while_read_only != nullptr, none));
    volumes_.emplace_back(simulation_, server_, cache_->find(name), models_[i], &backing_disk(i),
                          hardware_.data_offset());
    const auto changes = volumes_.back().unchecked().changes_found();
    changes_at_attach_.push_back({changes, *changes});
    if (!while_read_only) continue;
    while_read_only(volumes_.back());
    TRY(served.connect(false, none));
  }
  past_.was_retired = false;
  if (!hardware_.thin_size) return {};
  const std::string name = "thin";
  if (!cache_->thin_volumes().contains(name))
    TRY(cache_->thin_volumes().create(name, hardware_.thin_size));
  const auto volume = cache_->thin_volumes().open(name);
  TRY(volume);
  volumes_.emplace_back(simulation_, server_, *volume, models_.back(), nullptr, 0_B);
  return {};
}

Status Rig::limit_patience(Duration backing_timeout) {
  Settings settings = cache_->settings();
  settings.backing_timeout = backing_timeout;
  return cache_->reconfigure(settings);
}

Status Rig::reconfigure(Settings settings) {
  settings.backing_timeout = cache_->settings().backing_timeout;
  server_.durable_writes_since = kNever;
  Status status = cache_->reconfigure(settings);
  if (cache_->settings().durability.get() == Durability::kWrite) {
    server_.durable_writes_since = simulation_.now() + Duration(1);
  }
  return status;
}

Status Rig::grow(ByteCount by) {
  if (hardware_.growth) return {};
  simulation_.trace("GROW");
  hardware_.growth = by;
  backings_[0]->grow(by);
  OfflineTicket none;
  return first_export_->connect(false, none).status();
}

void Rig::check_growth(bool must_have_grown) {
  Volume& grown = volume().unchecked();
  const ByteCount old_size = volume().whole().end;
  // A journal may need a little more room than it had.
  if (must_have_grown && hardware_.growth > hardware_.reserved && grown.size() == old_size &&
      !cache_->is_retired())
    simulation_.fail("broken promise: a disk has not grown with its backing");
  Client client;
  ByteVector gained((grown.size() - old_size).value);
  if (!gained.empty() && grown.read(client, old_size, gained) && !is_zero(gained))
    simulation_.fail("broken promise: a journal's old place shows in the disk");
}

Status Rig::stop(bool restarts) {
  simulation_.trace("STOP");
  is_stopping_ = true;
  if (restarts) {
    cache_->wind_down();
    cache_->expect_restart();
  }
  std::deque<Model::Watch> watches;
  for (Model& model : models_) watches.emplace_back(model);
  Status status = cache_->stop();
  for (size_t i = 0; status && i < volumes_.size(); ++i) volumes_[i].note_stop(watches[i]);
  watches.clear();
  models_ = crashed_models(Crash::kKill);
  halt();
  return status;
}

void Rig::halt() {
  past_ = past();
  is_stopping_ = false;
  has_suspected_backing_ = has_suspected_backing();
  volumes_.clear();
  changes_at_attach_.clear();
  cache_.reset();
}

std::vector<Model> Rig::crashed_models(Crash crash) const {
  if (has_risked_large_write()) crash = Crash::kPowerCut;
  std::vector<Model> models;
  models.reserve(models_.size());
  for (const Model& model : models_) models.push_back(model.crashed(crash));
  return models;
}

Remains Rig::remains(Crash crash, Random& random, Survival survival) const {
  const auto left_of = [&](const Disk& disk) {
    return crash == Crash::kKill ? disk.medium() : disk.medium().after_cut(random, survival);
  };
  Remains left{.hardware = hardware_, .notes = notes_->content()};
  for (const MemoryDevice& device : caches_) left.caches.push_back(left_of(device.disk()));
  for (const auto& backing : backings_) left.backings.push_back(left_of(backing->disk()));
  left.ram = crash == Crash::kKill
                 ? notes_->ram()
                 : Ram{notes_->boot(), {}, hardware_.shared_memory}.after_reboot();
  left.models = crashed_models(crash);
  left.inodes = inodes_;
  for (Inode& inode : left.inodes) {
    if (crash == Crash::kPowerCut && inode.saved.stamp != inode.now.stamp && random.one_in(2))
      inode.now = inode.saved;
  }
  left.when = simulation_.wall_time();
  left.past = past();
  left.past.has_risked_loss &= crash == Crash::kKill;
  return left;
}

void Rig::pull_plug() {
  simulation_.trace("CRASH");
  server_.dead = true;
  for (Plugin& each : plugins_) each.is_dead = true;
  for (MemoryDevice& device : caches_) device.disk().set_unplugged(true);
  for (const auto& backing : backings_) backing->disk().set_unplugged(true);
}

void Rig::restore(Remains remains) {
  halt();
  server_ = {.excuses = server_.excuses};
  hardware_ = std::move(remains.hardware);
  notes_ = std::make_unique<MemoryNotes>(std::move(remains.notes), remains.ram);
  models_ = std::move(remains.models);
  inodes_ = std::move(remains.inodes);
  simulation_.advance_wall_time(remains.when);
  past_ = remains.past;
  bad_reads_.clear();
  caches_.clear();
  for (size_t i = 0; i < remains.caches.size(); ++i) {
    caches_.emplace_back(hardware_.caches[i], std::move(remains.caches[i]),
                         "cache" + std::to_string(i));
    cache_disk(i).observe([this](const Operation&, bool) { note_change(); });
    cache_disk(i).set_witness({.bad_read = [this](const Operation& read, const Medium& medium) {
      BadReads& bad = bad_reads_[simulation_.origin().fiber];
      ++bad.of_caches;
      if (is_index_node(medium, read.range.begin)) ++bad.of_index;
    }});
  }
  plugins_.clear();
  backings_.clear();
  for (size_t i = 0; i < remains.backings.size(); ++i) {
    BackingInfo whole = hardware_.backings[i];
    whole.size += hardware_.data_offset() + hardware_.reserved + (i == 0 ? hardware_.growth : 0_B);
    backings_.push_back(std::make_shared<MemoryBacking>(
        whole, std::move(remains.backings[i]),
        hardware_.single_export != 0 ? "" : "backing" + std::to_string(i)));
    if (hardware_.has_stale_status) backings_.back()->hide_unflushed_from_status();
    plugins_.emplace_back(simulation_, hardware_.plugin, plugin_load_, *backings_.back(),
                          !hardware_.may_hang);
    watch_backing(i);
  }
}

void Rig::watch_backing(size_t index) {
  plugin(index).before_change = [this, index] { inodes_[index].modify(simulation_.wall_time()); };
  backing_disk(index).observe([this, index](const Operation& operation, bool fails) {
    if (index < volumes_.size() && !operation.background)
      volumes_[index].note_sent(operation.range, fails);
    if (index < volumes_.size() && operation.background && is_retiring())
      volumes_[index].note_rescued(operation.range);
    note_change();
  });
  backing_disk(index).set_witness(
      {.bad_read = [this](const Operation&,
                          const Medium&) { ++bad_reads_[simulation_.origin().fiber].of_backings; },
       .failed_write =
           [this, index](const Operation& operation) {
             if (index < volumes_.size() && !operation.background)
               volumes_[index].note_failed_write(operation.range);
           },
       .failed_flush =
           [this, index] {
             if (index < volumes_.size()) volumes_[index].note_failed_flush();
           },
       .dropped_flush =
           [this, index](const Image& before, const Image& after) {
             if (index < volumes_.size()) volumes_[index].note_dropped_flush(before, after);
           }});
}

bool Rig::has_cache_lapsed() const {
  return std::ranges::any_of(caches_, [](const MemoryDevice& cache) {
    return cache.disk().count(Lapse::kError) + cache.disk().count(Lapse::kWrongBytes) != 0;
  });
}

bool Rig::has_backing_lapsed(Lapse lapse) const {
  return std::ranges::any_of(
      backings_, [&](const auto& backing) { return backing->disk().count(lapse) != 0; });
}

uint64_t Rig::setbacks(size_t index) {
  if (index >= backings_.size() || !hardware_.plugin.can_be_lost) return 0;
  return backing_disk(index).count(Lapse::kError) + plugin(index).refused_connections +
         plugin(index).visits_to_another_disk;
}

bool Rig::has_risked_large_write() const {
  return std::ranges::any_of(volumes_, &CheckedVolume::has_had_large_write) &&
         std::ranges::any_of(caches_, [](const MemoryDevice& cache) {
           return cache.disk().count(Lapse::kFailedFlush) != 0 ||
                  cache.disk().medium().was_miswritten();
         });
}

bool Rig::has_failed_backing_flush() const {
  return past_.has_failed_backing_flush || has_backing_lapsed(Lapse::kFailedFlush);
}

bool Rig::has_suspected_backing() {
  for (const OfflineTicket& then : changes_at_attach_) has_suspected_backing_ |= !then.check();
  return has_suspected_backing_;
}

// A retirement excuses nothing unless the cache has given cause for it.
bool Rig::is_retiring() const { return running() && cache_->is_retired() && has_cache_lapsed(); }

Past Rig::past() const {
  Past past = past_;
  past.has_failed_backing_flush = has_failed_backing_flush();
  past.has_risked_loss |=
      has_risked_large_write() || (is_stopping_ && has_backing_lapsed(Lapse::kDelay));
  past.was_retired |= is_retiring();
  return past;
}

bool Rig::has_read_badly() const {
  return std::ranges::any_of(bad_reads_,
                             [](const auto& thread) { return thread.second.of_caches; });
}

void Rig::crash(Crash crash, Survival survival) {
  Remains left = remains(crash, simulation_.chance(), survival);
  pull_plug();
  restore(std::move(left));
}

void Rig::note_change() {
  ++changes_;
  if (on_change && !server_.dead) on_change();
}

}  // namespace bcache::sim
