#include "tests/crash/migration.h"

#include "engine/store/formatter.h"
#include "tests/crash/audit.h"

namespace bcache::sim {
namespace {

using namespace std::chrono_literals;

constexpr uint64_t kBlocks = 32;
constexpr ByteCount kDiskSize = 4_KiB * kBlocks;
constexpr ByteCount kJournalSize = 64_KiB;
constexpr uint8_t kNeverWritten = 0xff;

// One server's way to the disk.
class Line final : public Backing {
 public:
  Line(Simulation& simulation, MemoryBacking& disk, std::function<void(bool is_header)> on_change)
      : simulation_(simulation), disk_(disk), on_change_(std::move(on_change)) {}

  bool is_cut = false;
  Duration header_delay{};  // Before each write of the header.

  BackingInfo info() const override { return disk_.info(); }
  Status read(ByteCount offset, Bytes data, Urgency urgency) override {
    return is_cut ? cut() : disk_.read(offset, data, urgency);
  }
  Status write(ByteCount offset, ConstBytes data, Urgency urgency) override {
    const bool is_header = offset + size_of(data) == kDiskSize + kJournalSize;
    if (is_header) simulation_.wait_for_io(header_delay);
    return change(is_header, [&] { return disk_.write(offset, data, urgency); });
  }
  Status zero(ByteRange range, ZeroFlags flags, Urgency urgency) override {
    return change(false, [&] { return disk_.zero(range, flags, urgency); });
  }
  Status trim(ByteRange /*range*/, Urgency /*urgency*/) override { return {}; }
  Status flush() override {
    return change(false, [&] { return disk_.flush(); });
  }
  Result<std::vector<Allocation>> block_status(StatusQuery query, Urgency urgency) override {
    return disk_.block_status(query, urgency);
  }

 private:
  static Error cut() { return {ENODEV, "the host is down"}; }
  Status change(bool is_header, const std::function<Status()>& operation) {
    if (is_cut) return cut();
    Status status = operation();
    if (!is_cut) on_change_(is_header);
    return status;
  }

  Simulation& simulation_;
  MemoryBacking& disk_;
  const std::function<void(bool)> on_change_;
};

struct Host {
  // What a start finds.
  Medium medium;
  MemoryNotes::Content content;
  Ram ram;

  std::unique_ptr<MemoryDevice> device;
  std::unique_ptr<MemoryNotes> notes;
  std::shared_ptr<Line> line;
  std::unique_ptr<CacheSet> cache;
  ExportTable::Handle client;
  std::unique_ptr<Thread> command;
  uint64_t fuse = 0;  // Changes to devices until it crashes; 0 for never.

  bool is_down() const { return !cache || line->is_cut; }
  Volume& volume() const { return *cache->find(""); }
};

class Fleet {
 public:
  Fleet(Simulation& simulation, Migrations& tally) : simulation_(simulation), tally_(tally) {
    disk_.disk().set_distance(random_.pick<Duration>({0ms, 2ms, 30ms}));
    for (Host& host : hosts_) {
      MemoryDevice device(hardware_.caches[0]);
      require(format_cache(simulation, {&device}, {.geometry = hardware_.geometry}), "a format");
      host.medium = device.disk().medium();
    }
  }
  ~Fleet() {
    for (Host& host : hosts_) power_off(host);
  }

  void run() {
    for (int round = 0; round < 4; ++round) {
      work(random_.below(20));
      if (random_.one_in(2))
        hosts_[random_.below(2)].fuse = random_.between(1, random_.pick<uint64_t>({6, 20, 120}));
      offer();
      for (uint64_t left = random_.below(6); left > 0; --left) {
        const uint64_t block = random_.below(4);
        read(*away_, block);
        write(*home_, block);
        read(*away_, block);
      }
      random_.one_in(3) ? (random_.one_in(2) ? cancel() : cancel_too_late()) : move();
      for (Host& host : hosts_) host.fuse = 0;
    }
    for (uint64_t block = 0; block < kBlocks; ++block) read(*home_, block);
    ask(*home_, "a drain", [](Volume& volume) { return volume.upkeep().drain(); });
    const Image image = disk_.disk().medium().durable();
    for (uint64_t block = 0; block < kBlocks; ++block)
      check(block, image.read(ByteRange::at(4_KiB * block, 4_KiB)));
  }

 private:
  void require(const Status& status, const std::string& what) {
    if (!status) simulation_.fail("broken promise: " + what + " failed: " + status.error().message);
  }

  // The hosts.

  void note_change(Host& host, bool is_header) {
    if (is_header && &host == away_ && away_->command && home_has_claimed_) ++tally_.crossed_claims;
    if (is_header && &host == home_) home_has_claimed_ = true;
    if (host.fuse == 0 || --host.fuse != 0 || host.is_down()) return;
    ++(&host == source_ ? tally_.cuts_of_source : tally_.cuts_of_destination);
    crash(host, draw_crash(random_));
  }

  void crash(Host& host, Crash how) {
    simulation_.trace(&host == hosts_.data() ? "CRASH of the first host" : "CRASH of the second");
    const Medium medium = host.device->disk().medium();
    host.medium = how == Crash::kKill ? medium : medium.after_cut(random_);
    host.content = host.notes->content();
    host.ram = how == Crash::kKill ? host.notes->ram() : host.notes->ram().after_reboot();
    host.line->is_cut = true;
    host.device->disk().set_unplugged(true);
  }

  void power_off(Host& host) {
    if (!host.is_down()) crash(host, Crash::kKill);
    host.command.reset();
    host.client.reset();
    host.cache.reset();
  }

  void start(Host& host) {
    power_off(host);
    simulation_.sleep(10ms);
    host.device = std::make_unique<MemoryDevice>(hardware_.caches[0], host.medium);
    host.device->disk().observe(
        [this, &host](const Operation&, bool) { note_change(host, false); });
    host.notes = std::make_unique<MemoryNotes>(host.content, host.ram);
    host.line = std::make_shared<Line>(
        simulation_, disk_, [this, &host](bool is_header) { note_change(host, is_header); });
    Settings settings = draw_settings(
        random_, random_.pick({Mode::kWriteback, Mode::kWriteback, Mode::kWritethrough}));
    settings.write_only = false;
    auto cache = CacheSet::open(simulation_, *host.notes, {host.device.get()}, settings);
    require(cache.status(), "a start");
    host.cache = std::move(*cache);
    host.cache->start();
    const AttachRequest request{.identity = {.places = {{1}}},
                                .kind = BackingKind::kJournaled,
                                .reserved = kJournalSize,
                                .is_remote = true,
                                .may_be_offline = false};
    host.cache->exports().pin("", {{[line = host.line](bool read_only) {
                                      return Connection{line, !read_only};
                                    },
                                    false, false},
                                   [request] { return AttachRequest(request); }});
  }

  Status connect(Host& host) {
    if (host.is_down()) start(host);
    if (host.client) return {};
    const ExportTable::Handle handle =
        host.cache->exports().open("", ExportHandle::User::kClient, {});
    OfflineTicket none;
    TRY((*handle)->connect(false, none));
    host.client = handle;
    return {};
  }

  // As a client that reconnects does.
  void ask(Host& host, const std::string& what, const std::function<Status(Volume&)>& request) {
    Status status;
    do {
      status = connect(host);
      if (status) status = request(host.volume());
    } while (host.is_down());
    require(status, what);
    simulation_.note_progress();
  }

  // The guest.

  void check(uint64_t block, const ByteVector& data) {
    if (data != ByteVector((4_KiB).value, last_written_.at(block)))
      simulation_.fail("broken promise: block " + std::to_string(block) + " lacks its last write");
  }

  void read(Host& host, uint64_t block) {
    ByteVector data((4_KiB).value);
    ask(host, "a read", [&](Volume& volume) { return volume.read(guest_, 4_KiB * block, data); });
    check(block, data);
  }

  void write(Host& host, uint64_t block) {
    const auto value = static_cast<uint8_t>(1 + writes_++ % (kNeverWritten - 1));
    ask(host, "a write", [&](Volume& volume) -> Status {
      const bool fua = random_.one_in(2);
      TRY(volume.write(guest_, 4_KiB * block, ByteVector((4_KiB).value, value), fua));
      return fua ? Status() : volume.flush();
    });
    last_written_.at(block) = value;
  }

  void work(uint64_t requests) {
    for (; requests > 0; --requests) {
      const uint64_t block = random_.below(kBlocks);
      random_.one_in(2) ? write(*home_, block) : read(*home_, block);
    }
  }

  // The operator.

  void offer() {
    source_ = home_;
    away_->client.reset();
    for (bool is_offered = false; !is_offered;) {
      ask(*home_, "a connection", [](Volume&) { return Status(); });
      bool is_over = false;
      home_->command =
          simulation_.spawn("handover", [&, volume = home_->cache->find(""), line = home_->line] {
            const Status offered = volume->handover().offer({});
            if (!line->is_cut) require(offered, "an offer");
            is_offered = !line->is_cut;
            is_over = true;
          });
      while (!is_over) work(1);
      home_->command.reset();
    }
  }

  void cancel() {
    ++tally_.cancelled;
    read(*away_, 0);
    home_->fuse = random_.below(4);
    ask(*home_, "a cancellation", [](Volume& volume) { return volume.handover().cancel(); });
    write(*home_, 0);
    ByteVector data((4_KiB).value);
    if (!away_->is_down() && away_->volume().read(guest_, 0_B, data) && !away_->is_down())
      check(0, data);
  }

  // The guest has just moved. Only one of the two hosts may be told that it has the disk.
  void cancel_too_late() {
    for (Host& host : hosts_) host.fuse = 0;
    read(*home_, 0);
    read(*away_, 0);
    Status cancelled;
    home_->line->header_delay = random_.below(Duration(300ms));
    home_->command =
        simulation_.spawn("cancel", [&] { cancelled = home_->volume().handover().cancel(); });
    simulation_.sleep(random_.below(Duration(200ms)));
    const ByteVector same((4_KiB).value, last_written_[0]);
    const Status taken = away_->volume().write(guest_, 0_B, same, true);
    home_->command.reset();
    home_->line->header_delay = {};
    if (taken && cancelled) simulation_.fail("broken promise: two hosts have the disk");
    if (!cancelled) std::swap(home_, away_);
  }

  void move() {
    ++tally_.count;
    read(*away_, 0);
    std::swap(home_, away_);
    home_has_claimed_ = false;
    const bool stops = !away_->is_down() && random_.one_in(2);
    if (stops) {
      away_->line->header_delay = random_.below(Duration(300ms));
      away_->command = simulation_.spawn("stop", [this, &old = *away_] {
        old.cache->calls().expect_stop();
        old.client.reset();
        old.cache->exports().drain_at_exit();
        old.cache->exports().release_all();
        old.cache->stop().ignore();
        if (!old.is_down()) crash(old, Crash::kKill);
      });
      simulation_.sleep(random_.below(Duration(200ms)));
    }
    const TimePoint began = simulation_.now();
    const std::shared_ptr<Line> line = home_->line;
    write(*home_, random_.below(kBlocks));
    if (line == home_->line)
      tally_.longest_stall = std::max(tally_.longest_stall, simulation_.now() - began);
    if (stops && random_.one_in(2)) {
      crash(*home_, draw_crash(random_));
      write(*home_, random_.below(kBlocks));
    }
    if (!stops && !away_->is_down() && away_->client &&
        away_->volume().write(guest_, 0_B, ByteVector((4_KiB).value, kNeverWritten), true))
      simulation_.fail("broken promise: the source writes to a disk that has been taken");
    away_->command.reset();
    home_has_claimed_ = false;
    for (int second = 0; second < 6; ++second) {
      write(*home_, random_.below(kBlocks));
      simulation_.sleep(1s);
    }
  }

  Simulation& simulation_;
  Random& random_ = simulation_.chance();
  Migrations& tally_;
  const Hardware hardware_ =
      Hardware::with({.bucket_size = 16_KiB, .block_size = 512_B, .node_size = 4_KiB}, 48, {});
  MemoryBacking disk_{
      {.size = kDiskSize + kJournalSize, .can_report_holes = true, .parallelism = 4}};
  std::array<Host, 2> hosts_;
  Host* home_ = hosts_.data();  // Where the guest runs.
  Host* away_ = &hosts_[1];
  const Host* source_ = home_;
  bool home_has_claimed_ = false;

  Client guest_;
  uint64_t writes_ = 0;
  std::array<uint8_t, kBlocks> last_written_{};
};

}  // namespace

void migrate_to_and_fro(Simulation& simulation, Migrations& tally) {
  Fleet(simulation, tally).run();
}

}  // namespace bcache::sim
