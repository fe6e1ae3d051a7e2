#include "engine/io/signatures.h"

#include <blkid/blkid.h>
#include <fcntl.h>
#include <fmt/core.h>

#include <bit>

#include "engine/base/text.h"

namespace bcache {
namespace {

struct FreeProbe {
  void operator()(blkid_probe probe) const { blkid_free_probe(probe); }
};

// Calls `visit` with the probe standing on each signature in turn.
Status each_signature(AioDevice& device, int mode,
                      const std::function<Status(blkid_probe)>& visit) {
  if (!device.size()) return {};
  // libblkid's I/O is not aligned, so it needs a descriptor without O_DIRECT.
  const FileDescriptor file(open(device.name().c_str(), mode | O_CLOEXEC));
  if (!file) return file_error("opening", device.name());
  // What we wrote past the page cache may have left stale pages in it.
  (void)posix_fadvise(file.get(), 0, 0, POSIX_FADV_DONTNEED);
  const std::unique_ptr<blkid_struct_probe, FreeProbe> probe(blkid_new_probe());
  if (!probe || blkid_probe_set_device(probe.get(), file.get(), 0, 0) != 0) {
    return file_error("probing", device.name());
  }
  blkid_probe_enable_superblocks(probe.get(), 1);
  blkid_probe_set_superblocks_flags(probe.get(), BLKID_SUBLKS_TYPE | BLKID_SUBLKS_USAGE |
                                                     BLKID_SUBLKS_LABEL | BLKID_SUBLKS_MAGIC |
                                                     BLKID_SUBLKS_BADCSUM);
  blkid_probe_enable_partitions(probe.get(), 1);
  blkid_probe_set_partitions_flags(probe.get(), BLKID_PARTS_MAGIC | BLKID_PARTS_FORCE_GPT);
  for (;;) {
    const int outcome = blkid_do_probe(probe.get());
    if (outcome > 0) return {};
    if (outcome < 0) return file_error("probing", device.name());
    TRY(visit(probe.get()));
  }
}

std::string value_of(blkid_probe probe, const char* name) {
  const char* value = nullptr;
  return blkid_probe_lookup_value(probe, name, &value, nullptr) == 0 ? printable(value) : "";
}

std::string describe(blkid_probe probe) {
  const std::string type = value_of(probe, "TYPE");
  if (type.empty()) return fmt::format("a partition table ({})", value_of(probe, "PTTYPE"));
  if (type == "bcache") return "a Linux bcache superblock";
  const std::string label = value_of(probe, "LABEL");
  return fmt::format("a {} ({}{})",
                     value_of(probe, "USAGE") == "filesystem" ? "filesystem" : "signature", type,
                     label.empty() ? "" : ", labelled \"" + label + "\"");
}

bool is_signed(Device& device) {
  const AlignedBuffer head(device.alignment());
  return device.read_at(0_B, head.bytes()) &&
         is_cache_signature(head.bytes().first(kSectorSize.value));
}

}  // namespace

bool is_cache_signature(ConstBytes head) {
  const size_t length = kCacheSignature.size();
  return std::ranges::equal(head.first(length), kCacheSignature) && is_zero(head.subspan(length));
}

Status sign_cache(AioDevice& device) {
  if (is_signed(device)) return {};
  const ByteVector signature(kCacheSignature.begin(), kCacheSignature.end());
  TRY(device.write_at(0_B, AlignedBuffer::padded(signature, device.block_size()).bytes()));
  // udev looks at a device again when a writer closes it.
  if (device.is_block_device()) close(open(device.name().c_str(), O_WRONLY | O_CLOEXEC));
  return {};
}

bool is_blank(ByteCount size, int file, const std::function<Status(ByteCount, Bytes)>& read) {
  constexpr ByteCount kSample = 256_KiB;
  constexpr uint64_t kMostSamples = 1024;
  struct stat facts {};
  const bool is_file = fstat(file, &facts) == 0 && S_ISREG(facts.st_mode);
  const ByteCount stride = kSample * (is_file ? 1 : std::bit_ceil(size / kSample / kMostSamples));
  const AlignedBuffer buffer(kSample);
  std::optional<uint8_t> fill;
  const auto is_blank_at = [&](ByteCount offset) {
    const Bytes bytes = buffer.bytes().first(std::min(kSample, size - offset).value);
    if (!read(offset, bytes)) return false;
    if (!fill) fill = bytes[0] == 0xff ? 0xff : 0;
    return bytes[0] == fill && std::memcmp(bytes.data(), bytes.data() + 1, bytes.size() - 1) == 0;
  };
  for (ByteCount offset; offset < size; offset += stride) {
    if (is_file && fill == 0) {
      const off_t data = lseek(file, static_cast<off_t>(offset.value), SEEK_DATA);
      if (data < 0 && errno == ENXIO) break;
      if (data >= 0) offset = ByteCount(data).round_down(kSample);
    }
    if (offset < size && !is_blank_at(offset)) return false;
  }
  return size <= kSample || is_blank_at(size - kSample);
}

Result<std::string> describe_signatures(AioDevice& device) {
  std::string found;
  TRY(each_signature(device, O_RDONLY, [&](blkid_probe probe) {
    if (value_of(probe, "TYPE") == "DM_snapshot_cow" && is_signed(device)) return Status();
    found += (found.empty() ? "" : " and ") + describe(probe);
    return Status();
  }));
  return found;
}

Status wipe_signatures(AioDevice& device) {
  // A wipe makes the probe look again, which would never end on a device that drops writes.
  constexpr int kMostSignatures = 256;
  int wiped = 0;
  TRY(each_signature(device, O_RDWR, [&](blkid_probe probe) -> Status {
    errno = EIO;
    if (++wiped <= kMostSignatures && blkid_do_wipe(probe, 0) == 0) return {};
    return file_error("wiping a signature from", device.name());
  }));
  return device.flush();
}

}  // namespace bcache
