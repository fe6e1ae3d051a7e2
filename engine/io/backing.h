// The slow device behind a volume, as the engine sees it.
#pragma once

#include <functional>
#include <memory>
#include <vector>

#include "engine/base/bytes.h"
#include "engine/base/result.h"

namespace bcache {

// Where requests must queue, clients' go first.
enum class Urgency { kClient, kBackground };

struct ZeroFlags {
  bool may_trim = false;  // May leave a hole.
  bool fast = false;      // Fail with ENOTSUP, changing nothing, unless faster than a write.
};

// One run of a block-status answer.
struct Allocation {
  ByteRange range;
  bool hole = false;
  bool zero = false;
};

struct BackingInfo {
  ByteCount size;
  ByteCount minimum_block = 1_B;     // A power of two.
  ByteCount preferred_block;         // A power of two, or 0 for no preference.
  ByteCount maximum_block = 32_MiB;  // For reads and writes; a multiple of the minimum.
  bool can_trim = false;
  bool can_report_holes = false;
  uint32_t parallelism = 1;  // How many requests it can work on at once.
};

// Thread-safe. The engine keeps to the block sizes in `info`, except that a request may end at
// the end of the device, and sends no zero, trim or status request over 1 GiB. A flush covers
// every change that ended before it began; one that fails may have dropped them.
class Backing {
 public:
  virtual ~Backing() = default;

  // Never blocks. The size and the block sizes do not change.
  virtual BackingInfo info() const = 0;

  virtual Status read(ByteCount offset, Bytes data, Urgency urgency) = 0;
  virtual Status write(ByteCount offset, ConstBytes data, Urgency urgency) = 0;
  virtual Status zero(ByteRange range, ZeroFlags flags, Urgency urgency) = 0;
  virtual Status trim(ByteRange range) = 0;
  virtual Status flush() = 0;
  // Consecutive runs from `range.begin`: at least one, and none past `range.end`.
  virtual Result<std::vector<Allocation>> block_status(ByteRange range, Urgency urgency) = 0;

  // A backing that makes a new connection, which may lead to another disk, lets `check` read
  // through it first, and uses it only if that succeeds. Nothing is written meanwhile. Empty for
  // none.
  using ConnectionCheck = std::function<Status(const std::shared_ptr<Backing>& connection)>;
  virtual void check_connections(const ConnectionCheck& /*check*/) {}
};

}  // namespace bcache
