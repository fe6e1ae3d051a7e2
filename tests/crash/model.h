// What the promises allow a volume to hold, given the requests made of it so far.
//
// Requests overlap, fail and are cut short, so a cell has a set of possible versions. A version
// is replaced when a later change is answered, or when a read shows that it lost to another. It
// can come back in a crash until a flush or a FUA has made its replacement durable.
#pragma once

#include <memory>
#include <set>
#include <string>

#include "engine/base/result.h"
#include "tests/crash/cells.h"
#include "tests/support/image.h"

namespace bcache::sim {

enum class ChangeKind { kWrite, kZero, kTrim };
enum class Answer { kRefused, kFailed, kDone, kDurable };

// The checks return what is wrong, in words.
class Model {
 public:
  using Tick = uint32_t;

  // A request that looks at the volume, from its start to its end.
  class Watch {
   public:
    explicit Watch(Model& model) : model_(model), began_(++model.now_) {
      model_.watches_.insert(began_);
    }
    Watch(const Watch&) = delete;
    Watch& operator=(const Watch&) = delete;
    ~Watch() { model_.watches_.erase(began_); }
    Tick began() const { return began_; }

   private:
    Model& model_;
    const Tick began_;
  };

  // All zeroes.
  explicit Model(std::shared_ptr<const Cells> cells);

  const Cells& cells() const { return *cells_; }

  // The result names the change, and is the Value of a write.
  Value begin_change(ChangeKind kind, CellRange range);
  // Promise 3 does not cover this write.
  void waive_atomicity(Value change) { changes_[change].atomic = false; }
  void waive_all_atomicity() {
    for (auto& change : changes_) change.atomic = false;
  }
  void end_change(Value change, Answer answer);
  // The flush that `watch` spans has succeeded.
  void flushed(const Watch& watch) { durable_before_ = std::max(durable_before_, watch.began()); }

  // Also learns from `data`: what has been read must go on being read.
  Status check_read(const Watch& watch, CellRange range, ConstBytes data);
  Status check_zeroes(const Watch& watch, CellRange range) const;
  Status check_backing(const Watch& watch, const Image& backing, ByteCount data_offset = {}) const;
  // That no write is there in part. Call it after reading everything.
  Status check_atomicity() const;

  // The backing has dropped unflushed writes: they may come and go until `settle`.
  void unsettle();
  // No request is under way.
  void settle();
  // After a kill or a power cut at this moment.
  Model crashed() const;

 private:
  static constexpr Tick kNotYet = UINT32_MAX;
  // What a trim leaves, until a read has shown what that is.
  static constexpr Value kAnything = UINT32_MAX;

  struct Change {
    CellRange range;
    Tick began = 0;
    bool atomic = false;
  };
  struct Version {
    Value change = 0;
    Value value = kZeroes;
    Tick ended = 0;
    Tick replaced = kNotYet;
    Tick open_until = 0;  // What a trim leaves is anybody's guess for requests begun by then.
    bool durably_replaced = false;
    bool trim = false;

    // Whether a request that began at `since` may find `found` because of this version.
    bool explains(Value found, Tick since) const {
      return replaced >= since && (value == found || value == kAnything || open_until >= since);
    }
  };
  using History = std::vector<Version>;

  bool survives_crash(const Version& version) const {
    return !version.durably_replaced && version.replaced >= durable_before_;
  }
  void prune(History& history) const;
  Status check_cell(size_t cell, std::optional<Value> found, Tick since) const;
  void learn(History& history, Value found, Tick since);
  std::string describe(size_t cell, std::optional<Value> found, Tick since) const;

  std::shared_ptr<const Cells> cells_;
  std::vector<History> histories_;
  std::vector<Change> changes_;
  std::set<Tick> watches_;
  Tick now_ = 1;
  Tick durable_before_ = 0;
  Tick crashed_at_ = 0;
};

}  // namespace bcache::sim
