// What a cache keeps of a backing in order to know it again. engine/identity/verdict.h weighs it.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "engine/base/codec.h"
#include "engine/base/units.h"

namespace bcache {

// Tells one run of a cache from every other, those of its copies included. 0 is none.
using RunId = uint32_t;

// What format 1 kept of a backing that is a regular file.
struct Format1File {
  uint64_t inode = 0;
  uint64_t birth_ns = 0;  // 0 where the filesystem keeps none.
  ByteCount size;
  uint64_t modified_ns = 0;  // 0 when unknown: it was stored only by a clean stop.
  uint64_t head_digest = 0;  // Of its first bytes at that time; 0 when unknown.

  bool operator==(const Format1File&) const = default;
};

// All that format 1 kept. It counts until the volume is next attached.
struct Format1Identity {
  uint64_t name_digest = 0;
  std::optional<Format1File> file;

  bool operator==(const Format1Identity&) const = default;
};

// How far the parameters that lead to a backing can be relied on.
enum class Naming : uint8_t {
  kLasting,   // A path, a URL or a host: it leads where its owner has it lead.
  kPassing,   // A block device's name, which another disk may have after a reboot.
  kByMedium,  // The same, but the device has an identifier of its own, so its name is no matter.
};

// What can be known of a backing without reading it. The numbers are digests, never of secrets.
struct BackingIdentity {
  std::string id;        // The user's name for its content; may be empty.
  uint64_t filters = 0;  // Those below the cache that change the content, and their parameters.
  uint64_t address = 0;  // The plugin, and the parameters that are known to choose the disk.
  uint64_t unknown = 0;  // The parameters that may or may not choose it.
  uint64_t medium = 0;   // The file or device itself, whatever its name; 0 if that is not known.
  Naming naming = Naming::kLasting;
  std::string command;       // Shell words that have nbdkit serve it again, without secrets.
  bool is_volatile = false;  // What is written to it ends with the server.
  std::optional<Format1Identity> format1;

  bool operator==(const BackingIdentity&) const = default;
};

// What a backing says of its own state: a file's time, or a URL's ETag.
struct Stamp {
  uint64_t version = 0;  // Changes with the content. 0 if there is no stamp.
  // Also changes with much that is harmless. While it stays, `version` cannot have been put back.
  // 0 if nothing is that exact.
  uint64_t seal = 0;
  ByteCount size;  // Resizing changes `version` too.

  bool operator==(const Stamp&) const = default;
  explicit operator bool() const { return version != 0; }
  void encode(Encoder& out) const;
  static Stamp decode(Decoder& in);
};

// The checksum of one sector of the backing itself. A power cut cannot tear a sector, so one that
// is being written has its old checksum or its new.
struct Witness {
  enum class State : uint8_t {
    kUnused,
    kSure,    // The sector has one of the two checksums.
    kUnsure,  // It probably has, but we may have left it otherwise.
  };

  State state = State::kUnused;
  Sector offset;  // From the start of the volume.
  uint32_t checksum = 0;
  uint32_t next_checksum = 0;  // The same again, unless a write may be under way.

  static uint32_t checksum_of(ConstBytes sector);
  static uint32_t checksum_of_zeroes();
  static Witness sure_of(Sector offset, uint32_t checksum) {
    return {State::kSure, offset, checksum, checksum};
  }

  bool operator==(const Witness&) const = default;
  bool is_used() const { return state != State::kUnused; }
  bool has_data() const { return is_used() && checksum != checksum_of_zeroes(); }
  bool allows(uint32_t found) const { return found == checksum || found == next_checksum; }
  void encode(Encoder& out) const;
  static Witness decode(Decoder& in);
};

// A volume's witnesses have fixed slots: first those of a survey, then those of recent writes.
inline constexpr size_t kSurveySlots = 40;
inline constexpr size_t kWitnessSlots = kSurveySlots + 16;
inline constexpr size_t kRunsRemembered = 16;
inline constexpr size_t kLongestCommandText = 8192;

void encode_runs(Encoder& out, const std::vector<RunId>& runs);
// Fails the decoder on more than kRunsRemembered.
std::vector<RunId> decode_runs(Decoder& in);

// How the cache left a backing.
struct Evidence {
  Stamp stamp;                     // None while we may have written since it was taken.
  std::vector<Witness> witnesses;  // By slot; unused ones at the end are left out.

  bool operator==(const Evidence&) const = default;
  void set(size_t slot, const Witness& witness);
  // For when the backing may have been written without this being kept up.
  void lapse();
};

}  // namespace bcache
