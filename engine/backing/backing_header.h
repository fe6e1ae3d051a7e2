// What a backing says of itself, to whoever has it but not its cache: its owner record. A labelled
// backing has one, and a journaled one.
//
// It names this run before anything is written, says "incomplete" before any dirty write is
// answered, and says less again only when the cache durably agrees.
#pragma once

#include <atomic>
#include <functional>

#include "engine/base/runtime.h"
#include "engine/base/sync.h"
#include "engine/format/owner_record.h"

namespace bcache {

inline constexpr Duration kOwnerCheckInterval = std::chrono::seconds(1);

// Flushes a backing, and fails if any flush of it has failed since this was made.
using CheckedFlush = std::function<Status()>;
using FlushMaker = std::function<CheckedFlush()>;

// Thread-safe.
class BackingHeader {
 public:
  virtual ~BackingHeader() = default;

  // Each returns when the backing durably says so. The first has it name this run and say at least
  // `state`, and is cheap if it does already. The second has it say at most `state`, with a new
  // token, by which a copy of the cache from earlier in the run is known.
  virtual Status raise(OwnerState state, const FlushMaker& flusher) = 0;
  virtual Status lower(OwnerState state, const FlushMaker& flusher) = 0;
  // The token for the next `lower`, unless the header draws its own.
  virtual void set_token(RunId /*token*/) {}
  // While it is detached, it need name no cache, whatever is raised.
  virtual Status set_detached(bool /*is_detached*/, const FlushMaker& /*flusher*/) { return {}; }

  // Reads the header, unless that was last done under `fresh_for` ago or the backing is silent.
  virtual void glance(Duration fresh_for) = 0;
  // Fails once the header has been found with another owner: this server is *deposed*. No I/O.
  Status still_ours() const { return is_deposed_ ? Error{ESTALE, deposition_} : Status(); }
  // Fails while it is missing, if it may have moved under another owner unseen. No I/O.
  virtual Status still_there() const { return {}; }
  // Set-up. `tell` is called under no Mutex, and at once if that has already happened.
  void when_deposed(std::function<void(const OwnerRecord& successor)> tell) {
    tell_deposed_ = std::move(tell);
    if (is_deposed_) tell_deposed_(successor_);
  }

  // The most that this run may have had it say.
  virtual OwnerState state() const = 0;
  // Whether it is marked as inconsistent.
  virtual bool is_forced() const { return false; }

 protected:
  Error depose(Runtime& runtime, const std::string& finding, const OwnerRecord& successor,
               Severity severity = Severity::kError) {
    {
      const Lock lock(deposing_);
      if (is_deposed_) return still_ours().error();
      deposition_ = finding +
                    ", so this server writes nothing more to it, and fails every request of the "
                    "clients that it has";
      successor_ = successor;
      is_deposed_ = true;
      runtime.log(severity, deposition_);
    }
    tell_deposed_(successor_);
    return still_ours().error();
  }

 private:
  std::function<void(const OwnerRecord&)> tell_deposed_ = [](const OwnerRecord&) {};
  Mutex deposing_;
  std::string deposition_;  // These two are set once, before the flag.
  OwnerRecord successor_;
  std::atomic<bool> is_deposed_ = false;
};

}  // namespace bcache
