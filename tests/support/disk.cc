#include "tests/support/disk.h"

#include "tests/support/simulation.h"

namespace bcache::sim {
namespace {

constexpr uint64_t kSlowOdds = 16;
constexpr int kSlowFactor = 20;
constexpr EnumArray<Op, const char*> kVerbs{{"read", "write", "zero", "trim", "flush", "status"}};

// The Simulation's, so that the seed decides; else the disk's own.
Random& chance_or(Random& own) {
  return Simulation::current() != nullptr ? Simulation::current()->chance() : own;
}

void flip_any_bit(Bytes data, Random& random) {
  data[random.below(data.size())] ^= static_cast<uint8_t>(1U << random.below(8));
}

template <typename Function>
std::shared_ptr<const Function> share(Function function) {
  return function ? std::make_shared<const Function>(std::move(function)) : nullptr;
}

}  // namespace

Duration Disk::draw_latency() {
  const std::lock_guard lock(mutex_);
  Random& random = chance_or(random_);
  return distance_ +
         random.below(latency_ * (random.one_in(kSlowOdds) ? kSlowFactor : 1) + Duration(1));
}

Status Disk::perform(const Operation& operation, const Action& action) {
  Simulation* const simulation = Simulation::current();
  counts_.add(operation.op);
  std::unique_lock lock(mutex_);
  const auto injector = injector_;
  lock.unlock();
  Fault fault = injector ? (*injector)(operation) : Fault();
  if (fault.delay != Duration()) lapses_.add(Lapse::kDelay);
  if (simulation != nullptr) simulation->wait_for_io(fault.delay + draw_latency());

  lock.lock();
  if (unplugged_) fault = {.error = ENODEV};
  if (fault.error != 0) lapses_.add(Lapse::kError);
  if (operation.op == Op::kFlush && fault.error != 0) {
    lapses_.add(Lapse::kFailedFlush);
    if (witness_.failed_flush) witness_.failed_flush();
  }
  const bool acts = fault.error == 0 || fault.effect != Effect::kNone;
  if (acts) action(fault);
  if (operation.op == Op::kRead &&
      (fault.error != 0 || fault.effect != Effect::kNone || medium_.is_corrupt(operation.range))) {
    if (fault.error == 0) lapses_.add(Lapse::kWrongBytes);
    if (witness_.bad_read) witness_.bad_read(operation, medium_);
  }
  if (operation.op == Op::kWrite && fault.error != 0 && witness_.failed_write)
    witness_.failed_write(operation);
  const auto observer = observer_;
  lock.unlock();

  if (simulation != nullptr && Simulation::tracing()) {
    simulation->trace(
        name_ + ": " + kVerbs[operation.op] + " " + std::to_string(operation.range.begin.value) +
        "+" + std::to_string(operation.range.length().value) + (fault.error != 0 ? " FAILS" : "") +
        (fault.effect != Effect::kNone ? " FAULTY" : ""));
  }
  if (acts && observer && operation.op != Op::kRead && operation.op != Op::kStatus) {
    (*observer)(operation, fault.error != 0);
  }
  if (simulation != nullptr) simulation->wait_for_io(draw_latency());
  if (fault.error == 0) return {};
  return Error::from_errno(fault.error, name_ + ": " + kVerbs[operation.op]);
}

Status Disk::read(ByteCount offset, Bytes data) {
  return perform({Op::kRead, ByteRange::at(offset, size_of(data))}, [&](const Fault& fault) {
    medium_.visible().read(offset, data);
    if (fault.effect == Effect::kFlipBit) flip_any_bit(data, chance_or(random_));
  });
}

Status Disk::write(ByteCount offset, ConstBytes data, bool background) {
  const Operation operation{Op::kWrite, ByteRange::at(offset, size_of(data)), background};
  return perform(operation, [&](const Fault& fault) {
    fault.effect == Effect::kNone ? medium_.write(offset, data)
                                  : write_wrongly(offset, data, fault);
  });
}

void Disk::write_wrongly(ByteCount offset, ConstBytes data, const Fault& fault) {
  Random& random = chance_or(random_);
  ByteVector stored = medium_.visible().read(ByteRange::at(offset, size_of(data)));
  if (fault.effect == Effect::kFlipBit) {
    copy_bytes(stored, data);
    flip_any_bit(stored, random);
  } else if (fault.effect == Effect::kTear) {
    const ConstBytes part = data.first(random.below(size_of(data)).round_down(kSectorSize).value);
    // A tear that is reported is no corruption.
    if (fault.error != 0) return medium_.write(offset, part);
    std::ranges::copy(part, stored.begin());
  }
  medium_.miswrite(offset, stored, data);
  if (fault.effect != Effect::kMisdirect) return;
  const ByteRange target = ByteRange::at(fault.target, size_of(data));
  medium_.miswrite(target.begin, data, medium_.intended().visible().read(target));
}

Status Disk::zero(Op op, ByteRange range, bool background) {
  return perform({op, range, background}, [&](const Fault& fault) {
    const bool ignored = op == Op::kTrim && chance_or(random_).one_in(4);
    if (!ignored && fault.effect != Effect::kLose) medium_.zero(range);
  });
}

Status Disk::flush() {
  std::unique_lock lock(mutex_);
  const uint64_t covered = medium_.mark();
  lock.unlock();
  return perform({Op::kFlush, {}}, [&](const Fault& fault) {
    const uint64_t mark = std::min(covered, medium_.mark());
    if (fault.effect != Effect::kLose) return medium_.flush(mark);
    const Image before = medium_.visible();
    medium_.drop(mark, chance_or(random_));
    if (witness_.dropped_flush) witness_.dropped_flush(before, medium_.visible());
  });
}

Status Disk::status(ByteRange range, const std::function<void(const Medium&)>& inspect) {
  return perform({Op::kStatus, range}, [&](const Fault&) { inspect(medium_); });
}

Medium Disk::medium() const {
  const std::lock_guard lock(mutex_);
  return medium_;
}

void Disk::set_medium(Medium medium) {
  const std::lock_guard lock(mutex_);
  medium_ = std::move(medium);
}

void Disk::poke(ByteCount offset, ConstBytes data) {
  const std::lock_guard lock(mutex_);
  medium_.overwrite(offset, data);
}

void Disk::flip_bit(ByteCount offset, unsigned bit) {
  ByteVector byte = peek(ByteRange::at(offset, 1_B));
  byte[0] ^= static_cast<uint8_t>(1U << bit);
  poke(offset, byte);
}

void Disk::cut_power(Survival survival) {
  const std::lock_guard lock(mutex_);
  medium_.drop(medium_.mark(), chance_or(random_), survival);
}

void Disk::inject(Injector injector) {
  const std::lock_guard lock(mutex_);
  injector_ = share(std::move(injector));
}

void Disk::fail(Op op, int error) {
  inject(
      [=](const Operation& operation) { return Fault{.error = operation.op == op ? error : 0}; });
}

void Disk::observe(Observer observer) {
  const std::lock_guard lock(mutex_);
  observer_ = share(std::move(observer));
}

void Disk::set_witness(Witness witness) {
  const std::lock_guard lock(mutex_);
  witness_ = std::move(witness);
}

void Disk::set_distance(Duration distance) {
  const std::lock_guard lock(mutex_);
  distance_ = distance;
}

void Disk::set_latency(Duration latency) {
  const std::lock_guard lock(mutex_);
  latency_ = latency;
}

void Disk::set_unplugged(bool unplugged) {
  const std::lock_guard lock(mutex_);
  unplugged_ = unplugged;
}

}  // namespace bcache::sim
