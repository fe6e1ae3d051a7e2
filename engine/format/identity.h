// What a cache keeps of a backing in order to know it again. engine/identity/decide.h weighs it.
#pragma once

#include <array>
#include <optional>
#include <string>
#include <vector>

#include "engine/base/codec.h"
#include "engine/base/units.h"

namespace bcache {

// Tells one run of a cache from every other, those of its copies included. 0 is none.
using RunId = uint32_t;

// All that format 1 kept. It counts until the volume is next attached.
struct Format1Identity {
  uint64_t name_digest = 0;
  bool is_file = false;  // A regular one, which the rest describes.
  uint64_t inode = 0;
  uint64_t birth_ns = 0;  // 0 where the filesystem keeps none.
  ByteCount size;
  uint64_t modified_ns = 0;  // 0 when unknown: it was stored only by a clean stop.

  bool operator==(const Format1Identity&) const = default;
};

// Where a backing is, as far as two servers on one host can agree on that without reading it.
// Different parts of one disk are taken to be apart.
struct Place {
  uint64_t disk = 0;  // A digest of the file or device, or of a remote disk's address.
  uint64_t part = 0;  // A digest of what chooses a part of that, such as a partition; 0 for all.

  bool operator==(const Place&) const = default;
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
  std::string command;        // Shell words that have nbdkit serve it again, without secrets.
  bool is_volatile = false;   // What is written to it ends with the server.
  bool has_times = false;     // It is a file with an exact mtime and ctime.
  std::vector<Place> places;  // None for a disk that no other server can reach.
  std::optional<Format1Identity> format1;

  bool operator==(const BackingIdentity&) const = default;
};

// What a backing says of its own state: a file's times, or an HTTP image's validator.
struct Stamp {
  uint64_t version = 0;  // A digest of the mtime or the validator. 0 if there is no stamp.
  // Of the ctime, which nobody can put back, or again of the validator. Without one a stamp can
  // show a change, but cannot vouch.
  uint64_t seal = 0;
  ByteCount size;  // Of a file, whose `version` changes with it, or of a compressed HTTP image.

  bool operator==(const Stamp&) const = default;
  explicit operator bool() const { return version != 0; }
  void encode(Encoder& out) const;
  static Stamp decode(Decoder& in);
};

// The times that our own writes may have given a file since its stamp was taken.
struct Lease {
  WallTime from;
  WallTime until;

  bool operator==(const Lease&) const = default;
  explicit operator bool() const { return from < until; }
  bool covers(WallTime time) const { return *this && from <= time && time <= until; }
  void encode(Encoder& out) const;
  static Lease decode(Decoder& in);
};

// The checksum of one sector of the backing itself. A power cut cannot tear a sector, so one that
// is being written has its old checksum or its new.
struct Sample {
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
  static Sample sure_of(Sector offset, uint32_t checksum) {
    return {State::kSure, offset, checksum, checksum};
  }

  bool operator==(const Sample&) const = default;
  bool is_used() const { return state != State::kUnused; }
  bool allows(uint32_t found) const { return found == checksum || found == next_checksum; }
  void encode(Encoder& out) const;
  static Sample decode(Decoder& in);
};

// A volume's samples have fixed slots: first those of a survey, then those of recent writes.
inline constexpr size_t kSurveySlots = 40;
inline constexpr size_t kSampleSlots = kSurveySlots + 16;
inline constexpr size_t kRunsRemembered = 16;
inline constexpr size_t kPlacesRemembered = 16;
inline constexpr size_t kLongestCommandText = 8192;

void encode_runs(Encoder& out, const std::vector<RunId>& runs);
// Fails the decoder on more than kRunsRemembered.
std::vector<RunId> decode_runs(Decoder& in);

// How the cache left a backing.
struct Evidence {
  Stamp stamp;  // None if we may have written at any time since it was taken.
  Lease lease;
  std::vector<Sample> samples;  // By slot; unused ones at the end are left out.

  bool operator==(const Evidence&) const = default;
  void set(size_t slot, const Sample& sample);
  // For when the backing may have been written without this being kept up.
  void lapse();
};

// What a volume has left on its backing, and must find there again.
struct Traces {
  std::array<RunId, 2> label_tokens{};  // Either may be in its label. Both are 0 before format 3.
  bool has_mark = false;                // Its file says "incomplete" while it has dirty data.
  uint32_t renewals = 0;                // Of its note on the host, which never counts more.

  bool operator==(const Traces&) const = default;
  void encode(Encoder& out) const;
  static Traces decode(Decoder& in) { return {{in.u32(), in.u32()}, in.flag(), in.u32()}; }
};

}  // namespace bcache
