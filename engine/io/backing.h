// The slow device behind a volume, as the engine sees it.
#pragma once

#include <array>
#include <functional>
#include <memory>
#include <vector>

#include "engine/base/bytes.h"
#include "engine/base/result.h"

namespace bcache {

// Where requests must queue, clients' go first.
enum class Urgency {
  kClient,
  kOptional,  // A client's too, but the cache can do without it, and so does not wait for long.
  kBackground,
};

// The errno of a request that was given up on. It has not failed, and may yet take effect.
inline constexpr int kNoAnswer = ETIME;
// The errno of a request for which no connection could be made.
inline constexpr int kUnreachable = EHOSTDOWN;

// Whether `error` comes from a backing that is there to give it.
bool is_an_answer(const Error& error);
// Whether it says only that the backing is out of reach.
inline bool is_outage(const Error& error) {
  return error.code == kNoAnswer || error.code == kUnreachable;
}
// Whether a remote disk that had `known` bytes, and now has `size`, is more likely a page of text
// that a web server, a proxy or a captive portal has sent in its place.
bool looks_like_error_page(ByteCount size, ByteCount known);
// How messages refer to a volume's disk: "the backing", or by its export name.
std::string backing_title(const std::string& name);
// "<title> does not answer, since <when>".
Error no_answer(std::string_view title, Duration outage);

// From best to worst.
enum class BackingState {
  kOk,
  kSlow,      // A request is taking long, but no longer than its size explains.
  kBusy,      // It has asked for fewer requests.
  kSilent,    // A request is overdue.
  kDown,      // It cannot be connected to, or read.
  kRefusing,  // It does not take the credentials, or has no such disk.
  kCount,
};
// In the same order.
inline constexpr std::array<std::string_view, 6> kBackingStateNames = {
    "ok", "slow", "busy", "silent", "down", "refusing"};

struct BackingHealth {
  BackingState state = BackingState::kOk;
  std::optional<Duration> outage;  // For how long it has not answered, if it does not.
  bool is_given_up = false;        // That is longer than anyone waits.

  bool answers() const { return !outage; }
};

// A sentence, for any state but kOk.
std::string describe(std::string_view title, const BackingHealth& health);

struct ZeroFlags {
  bool may_trim = false;  // May leave a hole.
  bool fast = false;      // Fail with ENOTSUP, changing nothing, unless faster than a write.
};

struct StatusQuery {
  ByteRange range;
  bool first_run_only = false;  // The rest would be thrown away, and may cost much to find.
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
  ByteCount block_phase;             // Where offset 0 lies on the device, whose blocks count.
  ByteCount maximum_block = 32_MiB;  // For reads and writes; a multiple of the minimum.
  ByteCount longest_zero = 1_GiB;    // Unless it is to be fast.
  bool can_trim = false;
  bool can_report_holes = false;
  uint32_t parallelism = 1;      // How many requests it can work on at once.
  bool is_local = false;         // On this host's own storage, so the kernel ends every request.
  bool is_object_store = false;  // It may take only one write a second to any one block.
  uint64_t validator = 0;  // A digest of an HTTP image's version: every read gives that, or fails.
  ByteCount packed_size;   // Of an HTTP image that a filter decompresses; else 0.

  // An even one can show a change, but vouches for nothing.
  bool has_strong_validator() const { return validator % 2 == 1; }
  // Each sample would fetch a whole compressed block, and say less than the file's length does.
  bool is_costly_to_sample() const { return packed_size && has_strong_validator(); }
};

// Thread-safe. The engine keeps to the block sizes in `info`, except that a request may end at
// the end of the device, and sends no zero, trim or status request over 1 GiB. A flush covers
// every change that ended before it began; one that fails may have dropped them.
class Backing {
 public:
  virtual ~Backing() = default;

  // Never blocks. The block sizes do not change, and the size never falls.
  virtual BackingInfo info() const = 0;

  virtual Status read(ByteCount offset, Bytes data, Urgency urgency) = 0;
  virtual Status write(ByteCount offset, ConstBytes data, Urgency urgency) = 0;
  // ENOTSUP if it takes writes to do that.
  virtual Status zero(ByteRange range, ZeroFlags flags, Urgency urgency) = 0;
  virtual Status trim(ByteRange range, Urgency urgency) = 0;
  virtual Status flush() = 0;
  // Consecutive runs from `query.range.begin`: at least one, and none past its end.
  virtual Result<std::vector<Allocation>> block_status(StatusQuery query, Urgency urgency) = 0;

  // Never waits for I/O.
  virtual BackingHealth health() { return {}; }

  // For one that lies within another backing: itself as `connection` to that one shows it.
  virtual Result<std::shared_ptr<Backing>> seen_through(std::shared_ptr<Backing> connection) {
    return connection;
  }
};

}  // namespace bcache
