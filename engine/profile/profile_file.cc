#include "engine/profile/profile_file.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <poll.h>
#include <sys/mman.h>
#include <zlib.h>

#include <memory>

#include "engine/base/text.h"
#include "engine/io/file.h"
#include "engine/profile/profile_text.h"

namespace bcache {
namespace {

constexpr size_t kChunkSize = 65536;

Error profile_too_large() {
  return {EFBIG, fmt::format("it is over the limit of {} of text; give only its first lines",
                             human_size(kLargestProfile))};
}

// zlib cannot give up on a pipe, so it reads a copy in memory.
Result<FileDescriptor> copy_in_time(const std::string& path, Duration timeout) {
  const TimePoint deadline = std::chrono::steady_clock::now() + timeout;
  const FileDescriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
  if (!file) return Error::from_errno(errno, "cannot open it");
  FileDescriptor copy(memfd_create("profile", MFD_CLOEXEC));
  if (!copy) return Error::from_errno(errno, "cannot copy it");
  std::string chunk(kChunkSize, '\0');
  // The wait comes first, since a FIFO reads as empty until its writer has opened it.
  for (ssize_t size = 0, got = -1; got != 0;) {
    const auto left = std::chrono::ceil<std::chrono::milliseconds>(
        std::max(deadline - std::chrono::steady_clock::now(), Duration()));
    pollfd input{file.get(), POLLIN};
    if (got < 0 && poll(&input, 1, static_cast<int>(std::min<int64_t>(left.count(), INT_MAX))) < 1)
      return Error{ETIMEDOUT, fmt::format("it did not end within the limit of {} for a pipe; save "
                                          "it to a file first",
                                          human_duration(to_seconds(timeout)))};
    got = read(file.get(), chunk.data(), chunk.size());
    if (got < 0 && errno == EAGAIN) continue;
    if (got < 0) return Error::from_errno(errno, "cannot read it");
    if (ByteCount(size + got) > kLargestProfile) return profile_too_large();
    if (pwrite(copy.get(), chunk.data(), got, size) != got)
      return Error::from_errno(errno, "cannot copy it");
    size += got;
  }
  return copy;
}

Result<Profile> read_profile(const std::string& path, Duration timeout) {
  const Result<FileDescriptor> copy = copy_in_time(path, timeout);
  TRY(copy);
  const std::unique_ptr<gzFile_s, int (*)(gzFile)> file(gzdopen(dup(copy->get()), "r"), gzclose);
  if (!file) return Error::from_errno(errno, "cannot read it");
  std::string text;
  std::string chunk(kChunkSize, '\0');
  for (int got = 0; (got = gzread(file.get(), chunk.data(), kChunkSize)) > 0;) {
    if (ByteCount(text.size() + got) > kLargestProfile) return profile_too_large();
    text.append(chunk, 0, got);
  }
  int error = Z_OK;
  gzerror(file.get(), &error);
  if (error != Z_OK) return Error{EINVAL, "its gzip data is damaged or cut off"};
  return parse_profile(text);
}

}  // namespace

Result<Profile> read_profiles(std::span<const std::string> paths,
                              const std::function<void(const std::string&)>& notify,
                              Duration timeout) {
  ProfileBuilder all;
  for (const std::string& path : paths) {
    const std::string title = "the profile " + printable(path);
    const Result<Profile> profile = read_profile(path, timeout);
    if (!profile) return profile.error().during(title);
    if (profile->ranges.empty()) notify(title + " lists no reads, so it loads nothing");
    for (const SectorRange range : profile->ranges)
      all.add({to_bytes(range.begin), to_bytes(range.end)});
    if (profile->is_cut_short) all.cut_short();
  }
  return all.profile();
}

std::string cut_short_notice() {
  return fmt::format("the profile is too long: only its first {} ranges are loaded",
                     ProfileBuilder::kMostRanges);
}

}  // namespace bcache
