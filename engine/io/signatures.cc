#include "engine/io/signatures.h"

#include <blkid/blkid.h>
#include <fcntl.h>
#include <fmt/core.h>

#include <functional>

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

}  // namespace

Result<std::string> describe_signatures(AioDevice& device) {
  std::string found;
  TRY(each_signature(device, O_RDONLY, [&](blkid_probe probe) {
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
