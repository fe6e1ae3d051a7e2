// What the simulated cache device and backing share: a Medium, latency, and faults.
#pragma once

#include <functional>
#include <mutex>
#include <string>

#include "engine/base/counters.h"
#include "engine/base/result.h"
#include "tests/support/medium.h"

namespace bcache::sim {

enum class Op { kRead, kWrite, kZero, kTrim, kFlush, kStatus, kCount };

struct Operation {
  Op op = Op::kRead;
  ByteRange range;          // Empty for a flush.
  bool background = false;  // A write or a zero of the backing that is no client's own.
};

enum class Effect {
  kNone,
  kFlipBit,    // A read returns, or a write stores, one wrong bit.
  kLose,       // A write changes nothing. A flush drops changes as a power cut would.
  kMisdirect,  // A write lands at `Fault::target`.
  kTear,       // Only the first sectors of a write are stored.
};

// What befalls one operation. With an error and no effect, it does nothing.
struct Fault {
  int error = 0;
  Effect effect = Effect::kNone;
  ByteCount target{};
  Duration delay{};  // In a Simulation only.
};

// What a disk remembers of its own faults.
enum class Lapse { kError, kFailedFlush, kWrongBytes, kDelay, kCount };

// Thread-safe. In a Simulation each operation takes virtual time, now and then much more than
// usual, so that concurrent ones end in any order; on real threads it takes none.
class Disk {
 public:
  // Both run on the thread that does the operation, under no lock, and may wait.
  using Injector = std::function<Fault(const Operation&)>;
  using Observer = std::function<void(const Operation&, bool fails)>;
  // These run under the disk's lock, so they must neither wait nor use the disk.
  struct Witness {
    // A read has failed, or has returned other bytes than were written.
    std::function<void(const Operation&, const Medium&)> bad_read;
    // Even if it has changed nothing, in which case no observer is told.
    std::function<void(const Operation&)> failed_write;
    std::function<void()> failed_flush;
    // A flush has dropped changes. The arguments are what reads saw, and what they see now.
    std::function<void(const Image& before, const Image& after)> dropped_flush;
  };

  Disk(std::string name, Medium medium, Duration latency)
      : name_(std::move(name)), medium_(std::move(medium)), latency_(latency) {}

  const std::string& name() const { return name_; }

  Status read(ByteCount offset, Bytes data);
  Status write(ByteCount offset, ConstBytes data, bool background = false);
  // `op` is kZero or kTrim. A trim may leave the bytes as they are.
  Status zero(Op op, ByteRange range, bool background = false);
  Status flush();
  // Shows the content to `inspect`, for a block-status request about `range`.
  Status status(ByteRange range, const std::function<void(const Medium&)>& inspect);

  // None of the rest takes time, meets faults or is counted.
  Medium medium() const;
  void set_medium(Medium medium);
  ByteVector peek(ByteRange range) const { return medium().visible().read(range); }
  // Changes the content durably.
  void poke(ByteCount offset, ConstBytes data);
  void flip_bit(ByteCount offset, unsigned bit = 0);
  void cut_power(Survival survival = Survival::kAny);

  // Asked as each operation begins. Empty for none.
  void inject(Injector injector);
  // Fails every `op` with `error`, until the next `inject`.
  void fail(Op op, int error = EIO);
  // Told as soon as a change or a flush has taken effect, before its caller learns of it.
  void observe(Observer observer);
  void set_witness(Witness witness);
  void set_latency(Duration latency);
  // Every operation takes at least this long.
  void set_distance(Duration distance);
  // Every operation fails with ENODEV, even those under way, and changes nothing.
  void set_unplugged(bool unplugged);

  // How often it has done that. A delay counts from its start.
  uint64_t count(Lapse lapse) const { return lapses_.get(lapse); }
  // Operations begun.
  uint64_t count(Op op) const { return counts_.get(op); }

 private:
  using Action = std::function<void(const Fault&)>;

  Status perform(const Operation& operation, const Action& action);
  void write_wrongly(ByteCount offset, ConstBytes data, const Fault& fault);
  Duration draw_latency();

  const std::string name_;
  Counters<Op> counts_;
  Counters<Lapse> lapses_;

  // Not a bcache::Mutex: a Simulation must not switch threads inside an operation's effect.
  mutable std::mutex mutex_;
  Medium medium_;
  Duration latency_;
  Duration distance_{};
  Random random_{0};
  std::shared_ptr<const Injector> injector_;
  std::shared_ptr<const Observer> observer_;
  Witness witness_;
  bool unplugged_ = false;
};

}  // namespace bcache::sim
