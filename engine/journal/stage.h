// The stage: what a commit has yet to make durable, in memory that outlasts the server.
//
// The write buffers live there, and before a change to dirty data is answered, the records of the
// open entry are copied there. So after a kill it holds what one more commit would have written,
// and the next start makes that commit. It also remembers what each volume's next flush owes.
//
// A kill comes between any two instructions, so each change counts from a single last store.
#pragma once

#include "engine/format/environment.h"
#include "engine/format/superblock.h"
#include "engine/io/shared_memory.h"

namespace bcache {

// Of a write buffer.
inline ByteCount segment_size(const Geometry& geometry) {
  return std::min(256_KiB, geometry.bucket_size);
}

// What a volume's next flush still owes its clients.
enum class Owed : uint8_t {
  kNewsOfLoss = 1,
  kBackingFlush = 2,
};
using OwedByVolume = std::array<uint8_t, kMaxVolumes>;

// What a stage holds beyond the journal's end.
struct Staged {
  struct Data {
    Pointer place;
    ConstBytes bytes;  // In the stage.
  };

  std::vector<JournalRecord> records;
  std::vector<Data> data;
  std::vector<DataRun> unbuffered;  // The rest of their data, which only the devices have.
  OwedByVolume owed{};

  // `sequence` is that of the first entry which the journal lacks. Empty if the stage is damaged,
  // or does not follow on from there.
  static std::optional<Staged> read(ConstBytes stage, const Superblock& superblock,
                                    uint64_t sequence);
  // Before its records are committed as that one entry. They may be of two, and the second must not
  // be replayed again.
  static void note_merging(Bytes stage, uint64_t sequence);
};

// Under the metadata lock.
class Stage {
 public:
  static constexpr size_t kSlots = 96;

  // The memory of a segment: a slot of the stage, or else private.
  struct Buffer {
    Bytes bytes;
    size_t slot = kSlots;
    AlignedBuffer own = {};
  };

  explicit Stage(Environment& env) : env_(env) {}

  static std::string name_for(const Superblock& superblock, RunId run);
  ByteCount capacity() const;
  // Before any buffer is taken. It counts from `enable`, once the superblock leads to it.
  void move_to(const Lock& lock, Result<std::unique_ptr<SharedMemory>> memory, uint64_t seed);
  bool exists() const { return head_ != nullptr; }
  void enable(const Lock& /*lock*/) { is_enabled_ = exists(); }
  // Once the next start needs no more of it than the losses. Removes it if there are none.
  void leave(const Lock& lock);

  Buffer take(const Lock& lock, const Copies<Pointer>& start);
  // The sectors of the buffer that its place on the devices may lack.
  void note_pending(const Lock& lock, const Buffer& buffer, SectorRange pending);
  void give_back(const Lock& lock, Buffer buffer);

  // `records` are all that the entry has so far, and `states` what its participants have changed
  // since the last call. False if only a commit can save them.
  bool log(const Lock& lock, uint64_t sequence, ConstBytes records, ConstBytes states,
           bool is_closed);

  // It may have the only copy of a write from now on.
  void keep(const Lock& lock);

  bool owes(const Lock& /*lock*/, VolumeId volume, Owed what) const {
    return (owed_[volume.value] & static_cast<uint8_t>(what)) != 0;
  }
  void set_owed(const Lock& lock, VolumeId volume, Owed what, bool is_owed);
  bool has_losses(const Lock& lock) const;

 private:
  friend Staged;
  struct Head;
  // One entry's. There are two: of the open entry, and of the one being committed.
  struct Log {
    uint64_t sequence = 0;
    uint32_t checksum = 0;
    size_t length = 0;
    size_t records = 0;  // How much of them it has.
    bool is_closed = false;
    bool lacks_states = false;
  };

  bool grow(ByteCount size);
  void complain(const Error& error);

  Environment& env_;
  std::unique_ptr<SharedMemory> memory_;
  Head* head_ = nullptr;
  uint64_t seed_ = 0;
  bool is_enabled_ = false;
  bool is_kept_ = false;
  bool has_complained_ = false;
  std::array<Log, 2> logs_;
  size_t slots_ = 0;                // Those that have memory.
  std::vector<size_t> free_slots_;  // The last is the warmest.
  size_t private_buffers_ = 0;
  OwedByVolume owed_{};
};

}  // namespace bcache
