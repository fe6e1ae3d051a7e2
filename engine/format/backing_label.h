// The superblock that Linux bcache keeps on a backing device. This one structure is not ours: its
// layout is fixed by the kernel and by make-bcache.
#pragma once

#include <string>

#include "engine/base/bytes.h"
#include "engine/base/result.h"
#include "engine/base/settings.h"
#include "engine/format/owner_record.h"

namespace bcache {

enum class LabelState : uint8_t { kNoCache, kClean, kDirty, kInconsistent };

// Keeps the fields that it does not know as they were.
class BackingLabel {
 public:
  static constexpr ByteRange kPlace{4_KiB, 8_KiB};
  static constexpr size_t kLongestName = 32;

  struct Options {
    std::string name;
    ByteCount data_offset = kPlace.end;
    ByteCount block_size = kSectorSize;
    Mode mode = Mode::kWritethrough;  // For the kernel; we take ours from the settings.
  };

  static Result<BackingLabel> create(const Uuid& uuid, const Options& options);
  // `bytes` is what lies at kPlace.
  static Result<BackingLabel> decode(ConstBytes bytes);
  ConstBytes encoded() const { return bytes_; }

  Uuid uuid() const;
  Uuid cache() const;
  std::string name() const;
  LabelState state() const;
  ByteCount data_offset() const;
  OwnerRecord owner_record() const;
  // The last two go into the sequence number, which Linux keeps and does not read.
  void set(const Uuid& cache, LabelState state, RunId token = 0, bool is_in_use = false);

 private:
  explicit BackingLabel(ConstBytes bytes) : bytes_(bytes.begin(), bytes.end()) {}
  Uuid uuid_at(size_t offset) const;
  uint64_t checksum() const;

  ByteVector bytes_;
};

}  // namespace bcache
