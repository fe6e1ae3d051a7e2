// A cache device, as the engine sees it.
#pragma once

#include <string>

#include "engine/base/bytes.h"
#include "engine/base/result.h"

namespace bcache {

struct DeviceRead {
  ByteCount offset;
  Bytes data;
};

struct DeviceWrite {
  ByteCount offset;
  ConstBytes data;
};

// Thread-safe. Offsets, lengths and buffer addresses are multiples of `alignment`. The requests
// of one call run concurrently, and it returns when all have ended. A write is durable only after
// a later flush has succeeded; until then any of its sectors may be lost, and a flush that fails
// may have dropped them.
class Device {
 public:
  virtual ~Device() = default;

  virtual const std::string& name() const = 0;
  virtual ByteCount size() const = 0;
  // The smallest I/O that it accepts: 512 to 4096 bytes.
  virtual ByteCount alignment() const = 0;
  // The smallest write that it does without reading first: `alignment` to 4096 bytes.
  virtual ByteCount block_size() const = 0;

  // A transfer that comes up short is an error.
  virtual Status read(std::span<const DeviceRead> requests) = 0;
  virtual Status write(std::span<const DeviceWrite> requests) = 0;
  virtual Status flush() = 0;
  // Advice; afterwards the range may read as anything.
  virtual Status discard(ByteRange range) = 0;

  // Whether a filesystem has allocated this place but never written it. The first write there then
  // makes the next flush much slower.
  virtual bool is_unwritten(ByteCount /*offset*/) { return false; }

  Status read_at(ByteCount offset, Bytes data) {
    const DeviceRead request{offset, data};
    return read({&request, 1});
  }
  Status write_at(ByteCount offset, ConstBytes data) {
    const DeviceWrite request{offset, data};
    return write({&request, 1});
  }
};

}  // namespace bcache
