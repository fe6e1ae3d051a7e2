// Builds a cache with millions of dirty extents, far sooner than an NBD client could.
//
//   make-extents CACHE SIZE COUNT [JOURNAL_SIZE]
//
// SIZE is that of the new cache file and of the disk that it will serve. Extent i is the 512 bytes
// at i KiB: the gaps keep extents from merging. The cache accepts whatever backing comes next.

#include <charconv>
#include <cstdio>

#include "engine/io/file_note_store.h"
#include "engine/io/read_only_backing.h"
#include "engine/set/provision.h"

namespace bcache {
namespace {

constexpr ByteCount kExtentStride = 1_KiB;

Status write_extents(CacheSet& set, ByteCount size, uint64_t count) {
  const auto zeroes = [](ByteCount /*offset*/, Bytes data) {
    fill_zero(data);
    return Status();
  };
  const Error refusal{ENOSPC, "a write went around the cache: make it larger"};
  auto volume = set.attacher().attach(
      {.backing = std::make_shared<ReadOnlyBacking>(BackingInfo{.size = size}, zeroes, refusal)});
  TRY(volume);
  (*volume)->upkeep().allow_writes();
  Client client;
  const ByteVector data(kSectorSize.value, 0xbc);
  for (uint64_t i = 0; i < count; ++i) {
    TRY((*volume)->write(client, kExtentStride * i, data, /*fua=*/false));
  }
  return (*volume)->flush();
}

Status make_extents(const std::string& path, ByteCount size, uint64_t count,
                    ByteCount journal_size) {
  SystemRuntime runtime([](Severity severity, std::string_view message) {
    if (severity == Severity::kError) std::fprintf(stderr, "%s\n", std::string(message).c_str());
  });
  FileNoteStore notes(path + ".notes");
  const Settings settings{.mode = Mode::kWriteback,
                          .congested_read = Duration(0),
                          .congested_write = Duration(0),
                          .writeback_running = false};
  const NewCache wanted{
      .size = size,
      .format = {.geometry = {.block_size = kSectorSize, .journal_size = journal_size}}};
  auto cache = open_or_create_cache(runtime, notes, {path}, wanted, settings);
  TRY(cache);
  CacheSet& set = *cache->set;
  set.start();
  TRY(write_extents(set, size, count));
  TRY(set.attacher().release(""));
  TRY(set.attacher().accept_any_backing(""));
  return set.stop();
}

// 0 unless all of `text` is a number.
uint64_t number_in(std::string_view text) {
  uint64_t value = 0;
  const char* end = text.data() + text.size();
  return std::from_chars(text.data(), end, value).ptr == end ? value : 0;
}

}  // namespace
}  // namespace bcache

int main(int argc, char** argv) {
  using namespace bcache;
  const ByteCount size(argc >= 4 ? number_in(argv[2]) : 0);
  const uint64_t count = argc >= 4 ? number_in(argv[3]) : 0;
  const ByteCount journal_size(argc >= 5 ? number_in(argv[4]) : 0);
  if (count == 0 || count > size / kExtentStride) {
    std::fputs(
        "usage: make-extents CACHE SIZE COUNT [JOURNAL_SIZE], with 1024 bytes for each extent\n",
        stderr);
    return 2;
  }
  const Status status = make_extents(argv[1], size, count, journal_size);
  if (!status) std::fprintf(stderr, "make-extents: %s\n", status.error().message.c_str());
  return status ? 0 : 1;
}
