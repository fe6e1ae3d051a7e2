// The benchmark's baseline: an nbdkit plugin that serves a file with one O_DIRECT call for each
// request, and fdatasync for a flush. Requests must be aligned as the file's device demands.

#include <fcntl.h>
#include <unistd.h>

#include <cerrno>
#include <string_view>

#include "engine/base/bytes.h"

#define NBDKIT_API_VERSION 2
#include <nbdkit-plugin.h>

#define THREAD_MODEL NBDKIT_THREAD_MODEL_PARALLEL

namespace bcache {
namespace {

int ssd = -1;

// nbdkit's buffers are not aligned for O_DIRECT, so each thread has one that is.
uint8_t* bounce_buffer(uint32_t length) {
  thread_local AlignedBuffer buffer;
  if (buffer.size() < ByteCount(length)) buffer = AlignedBuffer(ByteCount(length));
  return buffer.bytes().data();
}

int finish_transfer(const char* call, ssize_t done, uint32_t length) {
  if (done == static_cast<ssize_t>(length)) return 0;
  if (done >= 0) errno = EIO;
  nbdkit_error("%s: %m", call);
  return -1;
}

int configure(const char* key, const char* value) {
  if (std::string_view(key) != "file") {
    nbdkit_error("unknown parameter %s: give file=PATH", key);
    return -1;
  }
  ssd = open(value, O_RDWR | O_DIRECT | O_CLOEXEC);
  if (ssd < 0) nbdkit_error("open %s with O_DIRECT: %m", value);
  return ssd < 0 ? -1 : 0;
}

int read_ssd(void* /*handle*/, void* data, uint32_t length, uint64_t offset, uint32_t /*flags*/) {
  uint8_t* buffer = bounce_buffer(length);
  const ssize_t done = pread(ssd, buffer, length, static_cast<off_t>(offset));
  if (done > 0) std::memcpy(data, buffer, static_cast<size_t>(done));
  return finish_transfer("pread", done, length);
}

int write_ssd(void* /*handle*/, const void* data, uint32_t length, uint64_t offset,
              uint32_t /*flags*/) {
  uint8_t* buffer = bounce_buffer(length);
  std::memcpy(buffer, data, length);
  return finish_transfer("pwrite", pwrite(ssd, buffer, length, static_cast<off_t>(offset)), length);
}

nbdkit_plugin describe_plugin() noexcept {
  nbdkit_plugin plugin{};
  plugin.name = "bare-ssd";
  plugin.config = configure;
  plugin.open = [](int /*readonly*/) -> void* { return &ssd; };
  plugin.get_size = [](void* /*handle*/) -> int64_t { return lseek(ssd, 0, SEEK_END); };
  plugin.can_multi_conn = [](void* /*handle*/) { return 1; };
  plugin.pread = read_ssd;
  plugin.pwrite = write_ssd;
  plugin.flush = [](void* /*handle*/, uint32_t /*flags*/) { return fdatasync(ssd); };
  plugin.errno_is_preserved = 1;
  return plugin;
}

nbdkit_plugin bare_ssd = describe_plugin();

}  // namespace
}  // namespace bcache

NBDKIT_REGISTER_PLUGIN(bcache::bare_ssd)
