// A look inside the cache that a crash has left, as it would be had no write been corrupted.
// Only the superblocks are taken as they are, since they decide which checkpoint a start uses.
#pragma once

#include "engine/offline/survey.h"
#include "tests/crash/rig.h"

namespace bcache::sim {

// The bytes at a journal position, which may wrap around the ring's end.
ByteVector read_ring(const Image& device, const Geometry& geometry, ByteRange positions);

// Works on copies, in a Simulation of its own, so it does not change the run.
class Inspection {
 public:
  struct Entry {
    uint64_t sequence = 0;
    ByteVector bytes;
    ByteRange positions;
    std::vector<DataRun> runs;
  };

  explicit Inspection(const Remains& remains);

  // False if the superblocks make up no cache. Nothing else may then be called.
  bool is_open() const { return survey_ != nullptr; }
  Store& store() { return survey_->store(); }
  Survey& survey() { return *survey_; }
  const Superblock& superblock() { return survey_->recovery().assembly().superblock; }
  // The place in Remains::caches of a member of the cache; nothing if it is not in service.
  std::optional<size_t> disk_of(size_t member);
  // The entries that a replay would find, oldest first. The last may be unfinished.
  std::vector<Entry> journal();
  void for_each_leaf(const std::function<void(Node&, const std::vector<Extent>& keys)>& visit);

 private:
  std::optional<Entry> entry_at(const Image& device, JournalCursor cursor);

  Simulation simulation_{0};
  Rig rig_;
  std::unique_ptr<Survey> survey_;
};

}  // namespace bcache::sim
