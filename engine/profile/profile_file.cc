#include "engine/profile/profile_file.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <isa-l/igzip_lib.h>

#include <memory>

#include "engine/base/text.h"
#include "engine/io/file.h"
#include "engine/profile/profile_text.h"

namespace bcache {
namespace {

constexpr size_t kChunkSize = 65536;

// Passes a gzip file on to a parser. It may be several that were concatenated.
class Gunzip {
 public:
  explicit Gunzip(ProfileParser& parser) : parser_(parser) {}

  Status feed(std::string& compressed) {
    auto* next = reinterpret_cast<uint8_t*>(compressed.data());
    auto left = static_cast<uint32_t>(compressed.size());
    for (bool has_more_output = false; left != 0 || has_more_output;) {
      if (std::exchange(is_between_files_, false)) {
        isal_inflate_init(state_.get());
        state_->crc_flag = ISAL_GZIP;
      }
      state_->next_in = next;
      state_->avail_in = left;
      state_->next_out = reinterpret_cast<uint8_t*>(output_.data());
      state_->avail_out = kChunkSize;
      if (isal_inflate(state_.get()) != ISAL_DECOMP_OK) return damaged();
      TRY(parser_.feed({output_.data(), kChunkSize - state_->avail_out}));
      next = state_->next_in;
      left = state_->avail_in;
      is_between_files_ = state_->block_state == ISAL_BLOCK_FINISH;
      has_more_output = !is_between_files_ && state_->avail_out == 0;
    }
    return {};
  }

  Status finish() const { return is_between_files_ ? Status() : damaged(); }

 private:
  static Error damaged() { return {EINVAL, "its gzip data is damaged or cut off"}; }

  ProfileParser& parser_;
  const std::unique_ptr<inflate_state> state_ = std::make_unique<inflate_state>();
  std::string output_ = std::string(kChunkSize, '\0');
  bool is_between_files_ = true;
};

// Short only at the end of the file.
Result<std::string> read_chunk(const FileDescriptor& file) {
  std::string chunk(kChunkSize, '\0');
  size_t filled = 0;
  while (filled < chunk.size()) {
    const ssize_t got = read(file.get(), &chunk[filled], chunk.size() - filled);
    if (got == 0) break;
    if (got < 0 && errno != EINTR) return Error::from_errno(errno, "cannot read it");
    if (got > 0) filled += static_cast<size_t>(got);
  }
  chunk.resize(filled);
  return chunk;
}

Result<Profile> read_profile(const std::string& path) {
  const FileDescriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file) return Error::from_errno(errno, "cannot open it");
  ProfileParser parser;
  std::optional<Gunzip> gunzip;
  for (bool is_first = true;; is_first = false) {
    Result<std::string> chunk = read_chunk(file);
    TRY(chunk);
    if (is_first && chunk->starts_with("\x1f\x8b")) gunzip.emplace(parser);
    TRY(gunzip ? gunzip->feed(*chunk) : parser.feed(*chunk));
    if (chunk->size() < kChunkSize) break;
  }
  if (gunzip) TRY(gunzip->finish());
  return parser.finish();
}

}  // namespace

Result<Profile> read_profiles(std::span<const std::string> paths) {
  ProfileBuilder all;
  for (const std::string& path : paths) {
    const Result<Profile> profile = read_profile(path);
    if (!profile) return profile.error().during("the profile " + printable(path));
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
