// What a backing says of itself, to whoever has it but not its cache: which cache it belongs to,
// and whether it is complete. A labelled backing can say that, and a journaled one.
//
// It names this cache before anything is written, says "dirty" before any dirty write is answered,
// and says "complete" again only when the cache durably agrees.
#pragma once

#include <functional>

#include "engine/base/result.h"

namespace bcache {

// Flushes a backing, and fails if any flush of it has failed since this was made.
using CheckedFlush = std::function<Status()>;
using FlushMaker = std::function<CheckedFlush()>;

// Thread-safe.
class BackingMarks {
 public:
  virtual ~BackingMarks() = default;

  // Each returns when the backing durably says so, and is cheap if it does already.
  virtual Status claim(const FlushMaker& flusher) = 0;
  virtual Status mark_dirty(const FlushMaker& flusher) = 0;
  virtual Status mark_complete(const FlushMaker& flusher) = 0;
  virtual Status mark_detached(const FlushMaker& flusher) = 0;

  virtual bool says_dirty() const = 0;
  // Whether it is marked as inconsistent.
  virtual bool is_forced() const { return false; }
};

}  // namespace bcache
