// What the promises allow a volume to hold, given the requests made of it so far.
//
// Requests overlap, fail and are cut short, so a cell has a set of possible versions. A version
// is replaced when a later change is answered, or when a read shows that it lost to another. It
// can come back in a power cut until a flush or a FUA has made its replacement durable, but in a
// kill only until that is answered.
//
// A flush that the backing drops revives the versions that it uncovers there. They may come and go
// until the client has been told and has flushed again. If the client is not told, they must not
// have come back at all.
#pragma once

#include <functional>
#include <memory>
#include <set>
#include <string>

#include "engine/base/result.h"
#include "tests/crash/cells.h"
#include "tests/crash/timeline.h"
#include "tests/support/image.h"

namespace bcache::sim {

enum class ChangeKind { kWrite, kZero, kTrim };
enum class Crash {
  kKill,  // The devices keep their write caches, still unflushed, and the host its shared memory.
  kPowerCut,
};
enum class Answer { kRefused, kFailed, kDone, kDurable };

// The checks return what is wrong, in words.
class Model {
 public:
  using Tick = Timeline::Tick;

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
    friend class Model;

    Model& model_;
    const Tick began_;
    const Tick drained_before_ = model_.drained_before_;
  };

  // All zeroes.
  explicit Model(std::shared_ptr<const Cells> cells);

  const Cells& cells() const { return *cells_; }
  const Timeline& timeline() const { return timeline_; }

  // The result names the change, and is the Value of a write.
  Value begin_change(ChangeKind kind, CellRange range);
  // Promise 3 does not cover this write.
  void waive_atomicity(Value change) { changes_[change].atomic = false; }
  // The change itself has written `range` of the backing, and did not leave that to writeback.
  void note_sent(Value change, CellRange range);
  // The backing has failed a piece of the change. The change then fails too, or is sent again, or
  // is the cache's to keep: all of it, even the pieces that the backing took.
  void note_failed_attempt(Value change);
  // A retirement has written `range` of the backing, and so may tear unflushed writes there.
  void note_rescued(CellRange range, const Image& backing, ByteCount data_offset);
  void end_change(Value change, Answer answer);
  // The flush that `watch` spans has succeeded.
  void flushed(const Watch& watch);
  // Nothing was dirty at some moment of `watch`.
  void drained(const Watch& watch) { drained_before_ = std::max(drained_before_, watch.began()); }
  // Later than all that has happened so far.
  Tick tick() { return ++now_; }

  // Also learns from `data`: what has been read must go on being read.
  Status check_read(const Watch& watch, CellRange range, ConstBytes data);
  Status check_zeroes(const Watch& watch, CellRange range) const;
  // For a snapshot that was taken between the start of `watch` and `taken`. Gives whether any cell
  // has been overwritten since.
  Result<bool> check_snapshot(const Watch& watch, Tick taken, CellRange range,
                              ConstBytes data) const;
  Status check_backing(const Watch& watch, const Image& backing, ByteCount data_offset = {}) const;
  // That no write is there in part. Call it after reading everything.
  Status check_atomicity() const;

  // Whether the cache may have held the only copy of something in `range` during `watch`.
  bool may_be_dirty(const Watch& watch, CellRange range) const;

  // The backing has dropped unflushed writes. True if an answered one has surely vanished there.
  bool unsettle(const Image& before, const Image& after, ByteCount data_offset);
  // The losses before `reported` have been reported, and a flush has succeeded since. So each
  // write is lost or not for good.
  void settle(Tick reported);
  // The flush that `watch` spans has succeeded without a word of the drops since `reported`. So
  // they have cost none of the writes that it covers.
  void deny_losses(const Watch& watch, Tick reported);
  // A client has been told that writes may be lost. That goes for all which went to the backing
  // since its last good flush, and began before `limit`.
  void doubt_sent_changes(Tick limit);
  // The flush that `watch` spans is about to count. It does not settle a change that failed or was
  // doubted, where the backing has yet to flush it: see Limits in docs/safety.md.
  void excuse_doubted(const Watch& watch, const std::function<bool(size_t cell)>& is_unflushed);
  Model crashed(Crash crash) const;

 private:
  static constexpr Tick kNotYet = Timeline::kNotYet;
  // What a trim leaves, until a read has shown what that is.
  static constexpr Value kAnything = Timeline::kAnything;

  struct Change {
    CellRange range;
    Tick began = 0;
    bool atomic = false;
    bool sent = false;  // Some of it went straight to the backing.
    bool trim = false;
    Tick ended = kNotYet;
    bool durable = false;  // By its own answer.
    bool doubted = false;
  };
  struct Version {
    Value change = 0;
    Value value = kZeroes;
    Tick ended = 0;
    Tick replaced = kNotYet;
    Tick open_until = 0;      // What a trim leaves is anybody's guess for requests begun by then.
    Tick shadowed = kNotYet;  // When a change that the cache took replaced it.
    Tick revived = 0;         // When a dropped flush brought it back; 0 if none has.
    Tick revived_until = 0;
    bool is_overwritten = false;  // By a change that was answered.
    bool durably_replaced = false;
    bool trim = false;
    bool sent = false;  // Its change put it on the backing, and no flush has dropped it.

    Tick last_seen() const { return std::max(replaced, revived_until); }
    void end_revival() { revived = revived_until = 0; }
    // Whether a request that began at `since` may find `found` because of this version.
    bool explains(Value found, Tick since) const {
      return last_seen() >= since && (value == found || value == kAnything || open_until >= since);
    }
  };
  using History = std::vector<Version>;

  bool survives_crash(const Version& version) const {
    return !version.durably_replaced && version.last_seen() >= durable_before_;
  }
  std::optional<Value> value_on(const Image& backing, ByteCount data_offset, size_t cell) const;
  void prune(History& history) const;
  Status check_cell(size_t cell, std::optional<Value> found, Tick since) const;
  void learn(History& history, Value found, Tick since);
  std::string describe(size_t cell, std::optional<Value> found, Tick since) const;

  std::shared_ptr<const Cells> cells_;
  std::vector<History> histories_;
  std::vector<Change> changes_;
  Timeline timeline_;
  std::set<Tick> watches_;
  Tick now_ = 1;
  Tick durable_before_ = 0;
  Tick drained_before_ = 0;
  Tick crashed_at_ = 0;
  Tick settled_at_ = 0;
  std::set<size_t> unsettled_;  // The cells that may have revived versions.
};

}  // namespace bcache::sim
