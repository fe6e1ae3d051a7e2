#include "engine/io/cache_devices.h"

#include <fmt/core.h>

#include <cmath>
#include <vector>

#include "engine/base/checksum.h"
#include "engine/base/text.h"

namespace bcache {
namespace {

constexpr int kMostAttempts = 10;
constexpr Duration kFirstPause = std::chrono::milliseconds(10);
constexpr Duration kLongestRetryPause = std::chrono::seconds(1);
constexpr size_t kMostBadPlaces = 1024;
constexpr Duration kLatencyLifetime = std::chrono::milliseconds(250);

}  // namespace

void CacheDevices::RecentLatency::record(TimePoint began, TimePoint ended) {
  average_.store((get(began) * 7 + (ended - began)) / 8, std::memory_order_relaxed);
  updated_.store(ended, std::memory_order_relaxed);
}

Duration CacheDevices::RecentLatency::get(TimePoint now) const {
  const bool recent = now - updated_.load(std::memory_order_relaxed) < kLatencyLifetime;
  return recent ? average_.load(std::memory_order_relaxed) : Duration();
}

CacheDevices::CacheDevices(Runtime& runtime, const Settings& settings, const Members& members,
                           std::function<void()> on_change)
    : runtime_(runtime), settings_(settings), on_change_(std::move(on_change)) {
  for (size_t i = 0; i < kCapacity; ++i) {
    members_[i].device = members[i];
    members_[i].present = members[i] != nullptr;
    if (members[i] != nullptr) alignment_ = std::max(alignment(), members[i]->alignment());
  }
}

size_t CacheDevices::present_count() const {
  return static_cast<size_t>(
      std::count_if(members_.begin(), members_.end(),
                    [](const Member& member) { return member.present.load(); }));
}

bool CacheDevices::is_redundant() const {
  return std::all_of(members_.begin(), members_.end(),
                     [](const Member& member) { return member.present && member.complete; });
}

void CacheDevices::admit(size_t index, Device& device) {
  const Lock lock(mutex_);
  Member& member = members_[index];
  ++admissions_;
  member.errors = 0;
  member.is_dead = false;
  member.bad_places.clear();
  member.complete = false;
  alignment_ = std::max(alignment(), device.alignment());
  member.device = &device;
  member.present = true;
}

Status CacheDevices::read(size_t device, std::span<const DeviceRead> requests) {
  if (!present(device)) return Error{ENODEV, "the cache device is missing"};
  Member& member = members_[device];
  const TimePoint began = runtime_.now();
  Status status = member.device.load()->read(requests);
  if (requests.size() == 1) {
    read_latency_.record(began, runtime_.now());
    // The caller of a batch repeats its requests singly, to learn which failed.
    if (!status) status = read_again(device, requests[0], status.error());
  }
  if (status && member.is_dead) member.is_dead = false;
  for (const DeviceRead& request : requests) {
    member.counters.add(DeviceCounter::kRead, size_of(request.data));
  }
  return status;
}

// False if it is no use trying again.
bool CacheDevices::pause_before(int attempt, size_t device) {
  const auto matters = [&] { return present(device) && !failed(); };
  if (attempt > kMostAttempts || !matters()) return false;
  sleep_for(runtime_, std::min(kFirstPause * (1 << (attempt - 2)), kLongestRetryPause));
  return matters();
}

// A device that can read its first block is there, and the next failure is the place's own.
Status CacheDevices::read_again(size_t device, const DeviceRead& request, const Error& error) {
  Member& member = members_[device];
  {
    const Lock lock(mutex_);
    if (member.bad_places.contains(request.offset)) return error;
  }
  const bool is_counted = member.retrying++ == 0;
  const OnLeaving leave([&] { --member.retrying; });
  if (is_counted) count_error(device, error, !forgives_reads_);

  const AlignedBuffer first_block(alignment());
  const DeviceRead probe{0_B, first_block.bytes()};
  bool is_there = false;
  for (int attempt = 2; !is_there && !member.is_dead && pause_before(attempt, device); ++attempt)
    is_there = static_cast<bool>(member.device.load()->read({&probe, 1}));
  if (is_there && member.device.load()->read({&request, 1})) return {};
  member.is_dead = !is_there;
  if (note_bad_place(device, request.offset) && !is_counted)
    count_error(device, error, !forgives_reads_);
  return error;
}

Status CacheDevices::read_at(size_t device, ByteCount offset, Bytes data) {
  const DeviceRead request{offset, data};
  return read(device, {&request, 1});
}

void CacheDevices::report_corruption(size_t device, ByteCount offset, const Error& error) {
  members_[device].counters.add(DeviceCounter::kChecksumErrors);
  if (!note_bad_place(device, offset)) return;
  count_error(device,
              error.during(fmt::format("{} at offset {}", printable(this->device(device)->name()),
                                       offset.value)),
              !forgives_reads_);
}

Status CacheDevices::write(std::span<const MemberWrite> writes) {
  has_unflushed_ = true;
  return persist(writes, false);
}

Status CacheDevices::write_ahead(std::span<MemberWrite> writes) {
  std::array<uint64_t, kCapacity> failed_flushes{};
  for (size_t device = 0; device < kCapacity; ++device)
    failed_flushes[device] = members_[device].failed_flushes;
  TRY(persist(writes, false));
  for (MemberWrite& write : writes) write.sent_after_failures = failed_flushes[write.device];
  return {};
}

Status CacheDevices::persist(std::span<const MemberWrite> writes, bool durably) {
  static_assert(kCapacity == 2);
  if (failed()) return failure();
  const auto has_work = [&](size_t device) {
    return present(device) &&
           (durably || std::ranges::count(writes, device, &MemberWrite::device) != 0);
  };
  Wakeup second_is_done;
  const auto persist_on_second = [&] {
    persist_on(1, writes, durably);
    second_is_done.give();
  };
  if (has_work(0) && has_work(1) && runtime_.launch("bcache-mirror", persist_on_second)) {
    const OnLeaving join([&] { second_is_done.wait(); });
    persist_on(0, writes, durably);
  } else {
    for (size_t device = 0; device < kCapacity; ++device) persist_on(device, writes, durably);
  }
  return failed() ? Status(failure()) : Status();
}

void CacheDevices::persist_on(size_t device, std::span<const MemberWrite> writes, bool durably) {
  if (!present(device) || failed()) return;
  const uint64_t failed_flushes = members_[device].failed_flushes;
  const Status sent = send(device, writes, failed_flushes);
  if (!present(device) || failed()) return;
  const Status status = sent && durably ? flush(device, failed_flushes) : sent;
  if (!status) write_again(device, writes, durably, status.error(), static_cast<bool>(sent));
}

// Returns when it has succeeded, or the device has been given up.
void CacheDevices::write_again(size_t device, std::span<const MemberWrite> writes, bool durably,
                               Error error, bool was_sent) {
  Member& member = members_[device];
  const bool is_first = member.retrying++ == 0;
  const OnLeaving leave([&] { --member.retrying; });
  // EAGAIN from a flush tells of another's failure.
  if (is_first && (error.code != EAGAIN || !was_sent)) count_error(device, error);

  for (int attempt = 2; pause_before(attempt, device); ++attempt) {
    const uint64_t failed_flushes = member.failed_flushes;
    const bool rewrites = !was_sent || runtime_.upholds(Rule::kRewriteAfterFailedFlush);
    Status status = rewrites ? send(device, writes, failed_flushes) : Status();
    was_sent = static_cast<bool>(status);
    if (was_sent && durably) status = flush(device, failed_flushes);
    if (status) return;
    error = status.error();
  }
  if (!failed()) give_up_on(device, "writes keep failing: " + error.message);
}

Status CacheDevices::write_last_words(std::span<const MemberWrite> writes) {
  for (size_t device = 0; device < kCapacity; ++device) {
    if (!present(device)) continue;
    const uint64_t failed_flushes = members_[device].failed_flushes;
    TRY(send(device, writes, failed_flushes));
    TRY(flush(device, failed_flushes));
  }
  return {};
}

Status CacheDevices::send(size_t device, std::span<const MemberWrite> writes,
                          uint64_t failed_flushes) {
  Member& member = members_[device];
  std::vector<DeviceWrite> batch;
  batch.reserve(writes.size());
  for (const MemberWrite& write : writes) {
    const bool stands = write.sent_after_failures && (write.sent_after_failures == failed_flushes ||
                                                      !runtime_.upholds(Rule::kRewriteAhead));
    if (write.device != device || stands) continue;
    if (write.unbuffered) {
      TRY(send_from_device(device, write));
      continue;
    }
    batch.push_back(write.write);
    member.counters.add(write.purpose, size_of(write.write.data));
  }
  if (batch.empty()) return {};
  const TimePoint began = runtime_.now();
  Status status = member.device.load()->write(batch);
  write_latency_.record(began, runtime_.now());
  return status;
}

// Reading it is not enough, since a page cache keeps what it has failed to write.
Status CacheDevices::send_from_device(size_t device, const MemberWrite& write) {
  const AlignedBuffer data(write.unbuffered->length);
  TRY(this->device(device)->read_at(write.write.offset, data.bytes()));
  if (crc32c(write.unbuffered->seed, data.bytes()) != write.unbuffered->checksum &&
      runtime_.upholds(Rule::kVerifyUnbuffered)) {
    return Error{EIO, "a flush that failed has dropped large writes"};
  }
  return this->device(device)->write_at(write.write.offset, data.bytes());
}

Status CacheDevices::flush(size_t device, uint64_t failed_flushes_before) {
  Member& member = members_[device];
  const std::lock_guard turn(member.flush_gate);
  if (member.failed_flushes != failed_flushes_before) {
    return Error{EAGAIN, "a flush that failed meanwhile may have dropped the write"};
  }
  member.counters.add(DeviceCounter::kFlushes);
  Status status = member.device.load()->flush();
  if (status) return {};
  ++member.failed_flushes;
  if (has_unflushed_) fail(status.error().during("with durability=none").message);
  return status;
}

void CacheDevices::discard(size_t device, ByteRange range) {
  if (!present(device) || failed()) return;
  if (this->device(device)->discard(range)) {
    members_[device].counters.add(DeviceCounter::kDiscarded, range.length());
  }
}

bool CacheDevices::is_unwritten(size_t device, ByteCount offset) {
  return present(device) && this->device(device)->is_unwritten(offset);
}

// One bad sector that is asked for again and again is one error, not a failing device. So this
// returns whether the place is new.
bool CacheDevices::note_bad_place(size_t device, ByteCount offset) {
  const Lock lock(mutex_);
  std::set<ByteCount>& places = members_[device].bad_places;
  if (places.size() == kMostBadPlaces) places.clear();
  return places.insert(offset).second;
}

void CacheDevices::count_error(size_t device, const Error& error, bool may_give_up) {
  Member& member = members_[device];
  member.counters.add(DeviceCounter::kIoErrors);
  if (failed()) return;
  runtime_.log(Severity::kError, error.message);
  const uint32_t limit = settings_.error_limit.get();
  {
    const Lock lock(mutex_);
    const uint64_t now = requests();
    if (const uint64_t halflife = settings_.error_halflife.get(); halflife != 0) {
      member.errors *= std::exp2(-static_cast<double>(now - member.errors_as_of) /
                                 static_cast<double>(halflife));
    }
    member.errors_as_of = now;
    if (++member.errors < limit || !may_give_up) return;
  }
  give_up_on(device,
             fmt::format("error-limit ({}) was reached, last by: {}", limit, error.message));
}

bool CacheDevices::drop_if_redundant(size_t device) {
  const Lock lock(mutex_);
  const Member& other = members_[kCapacity - 1 - device];
  if (other.present && other.complete) drop(device);
  return !present(device);
}

Subject CacheDevices::subject(const std::string& volume) const {
  Subject subject{.volume = volume};
  for (size_t index = 0; index < members_.size(); ++index) {
    if (present(index)) subject.paths.push_back(device(index)->name());
  }
  return subject;
}

void CacheDevices::give_up_on(size_t device, const std::string& reason) {
  if (!present(device)) return;
  if (!drop_if_redundant(device)) return fail(reason);
  runtime_.log(Severity::kError,
               fmt::format("dropping {} from the mirror: {}. The cache is degraded: it drains, and "
                           "stays in writethrough until {} has rebuilt it",
                           printable(this->device(device)->name()), reason,
                           advise_new_mirror_half(subject())));
  on_change_();
}

void CacheDevices::fail(std::string_view reason) {
  {
    const Lock lock(mutex_);
    if (failed_) return;
    failure_ = reason;
    failed_ = true;
  }
  on_change_();
}

Error CacheDevices::failure() const {
  const Lock lock(mutex_);
  return {EIO, failure_};
}

}  // namespace bcache
