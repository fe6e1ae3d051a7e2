#include "engine/epochs/reserved_part.h"

#include "engine/base/parallel.h"
#include "engine/writeback/writeback.h"

namespace bcache {
namespace {

// No seal has this salt but by chance.
JournalPiece::Name name_of_hot_piece(const JournalHeader& header, size_t index) {
  return {header.disk, header.epoch, 0, static_cast<uint32_t>(index)};
}

}  // namespace

Result<std::optional<JournalHeader>> ReservedPart::read_header_before(ByteCount end,
                                                                      Urgency urgency) {
  if (end < kSectorSize) return std::optional<JournalHeader>();
  ByteVector sector(kSectorSize.value);
  if (const Status read = link_.read(JournalLayout::header_of(end), sector, urgency); !read)
    return read.error().during("reading the header of the backing's journal");
  return JournalHeader::decode(sector);
}

// A whole block, so that the backing need not read it first. The rest of it is zeroes, so a write
// that is torn leaves the old header or the new.
Status ReservedPart::write_header(const JournalHeader& header, bool is_new_place) {
  const SectorRange sector = JournalLayout::header_of(link_.size());
  const SectorRange block = is_new_place ? sector
                                         : link_.write_grid().widen(sector).intersect(
                                               {header.layout.slots().end, link_.sectors().end});
  ByteVector bytes(to_bytes(block.length()).value);
  copy_bytes(slice(Bytes(bytes), block, sector), header.encode());
  return link_.write(block, bytes, Urgency::kClient);
}

Status ReservedPart::write_piece(const JournalLayout& layout, const JournalPiece::Name& name,
                                 const JournalPiece& piece, Bytes bytes) {
  if (name.index >= layout.slot_count())
    return Error{EFBIG, "an epoch is larger than the backing's journal"};
  piece.encode(name, bytes);
  const SectorRange slot = layout.slot(name.index);
  const SectorRange used = slot.first(piece.length());
  const SectorRange blocks = link_.write_grid().widen(used).intersect(slot);
  fill_zero(slice(bytes, slot, {used.end, blocks.end}));
  const RangeLocks::Claim against_neighbours = link_.lock(blocks);
  return link_.write(blocks, slice(bytes, slot, blocks), Urgency::kBackground);
}

Result<JournalPiece> ReservedPart::read_piece(const JournalLayout& layout,
                                              const JournalPiece::Name& name) {
  const AlignedBuffer slot(layout.piece_size);
  TRY(link_.read(layout.slot(name.index), slot.bytes(), Urgency::kClient));
  return JournalPiece::decode(name, slot.bytes(), layout.data());
}

// A piece's entries ascend, so only the order of the pieces says what is hotter.
Result<uint8_t> ReservedPart::write_hot_ranges(const JournalHeader& header,
                                               std::span<SectorRange> ranges) {
  constexpr ByteCount kLongestList = 8_MiB;
  constexpr uint64_t kMostPieces = 8;
  const JournalLayout& layout = header.layout;
  const size_t pieces = std::min({layout.slot_count(), kMostPieces, ranges.size(),
                                  std::max<uint64_t>(kLongestList / layout.piece_size, 1)});
  TRY(for_each(pieces, [&](size_t index) {
    const size_t each = std::min((ranges.size() + pieces - 1) / pieces,
                                 (layout.piece_size - kSectorSize) / JournalPiece::kEntrySize);
    const std::span<SectorRange> rest = ranges.subspan(std::min(each * index, ranges.size()));
    const std::span<SectorRange> own = rest.first(std::min(each, rest.size()));
    std::ranges::sort(own, {}, &SectorRange::begin);
    JournalPiece piece;
    for (const SectorRange range : own) piece.entries.push_back({range, ExtentKind::kZero});
    return write_piece(layout, name_of_hot_piece(header, index), piece,
                       AlignedBuffer(layout.piece_size).bytes());
  }));
  return static_cast<uint8_t>(pieces);
}

Profile ReservedPart::read_hot_ranges(const JournalHeader& header) {
  std::vector<Result<JournalPiece>> pieces(header.hot_pieces, Error());
  for_each(pieces.size(), [&](size_t index) {
    return (pieces[index] = read_piece(header.layout, name_of_hot_piece(header, index))).status();
  }).ignore();
  ProfileBuilder hot;
  for (const Result<JournalPiece>& piece : pieces) {
    for (const JournalPiece::Entry& entry : piece ? piece->entries : JournalPiece().entries)
      hot.add({to_bytes(entry.range.begin), to_bytes(entry.range.end)});
  }
  return hot.profile();
}

Result<ByteCount> ReservedPart::end_of_data() {
  constexpr ByteCount kLargestCluster = 4_MiB;
  if (!link_.info().can_report_holes) return 0_B;
  const std::vector<ByteRange> ranges = possible_data({0_B, link_.size()}, true);
  if (ranges.empty()) return 0_B;
  const ByteCount end = ranges.back().end;
  const SectorRange tail = link_.sectors_covering({end - std::min(end, kLargestCluster), end});
  ByteVector bytes(to_bytes(tail.length()).value);
  TRY(link_.inspect(tail, bytes));
  const auto last = std::find_if(bytes.rbegin(), bytes.rend(), [](uint8_t b) { return b != 0; });
  return to_bytes(tail.begin) + ByteCount(bytes.rend() - last).round_up(kSectorSize);
}

// All of `bytes` but what the backing calls zeroes.
std::vector<ByteRange> ReservedPart::possible_data(ByteRange bytes, bool is_a_hint) {
  // If this fails, the link reports no holes, and all of it is read.
  if (!is_a_hint) link_.flush().ignore();
  std::vector<ByteRange> ranges;
  while (!bytes.empty()) {
    const auto runs = link_.block_status({bytes}, Urgency::kClient, is_a_hint);
    for (const Allocation& run : runs ? *runs : std::vector<Allocation>{{bytes}}) {
      if (!run.zero) ranges.push_back(run.range);
      bytes.begin = run.range.end;
    }
  }
  return ranges;
}

Result<std::optional<ByteCount>> ReservedPart::find_data(ByteRange bytes, ByteCount piece,
                                                         uint64_t most_reads) {
  const std::vector<ByteRange> ranges = possible_data(bytes);
  ByteCount total;
  for (const ByteRange range : ranges) total += range.length();
  std::vector<ByteRange> reads;
  const ByteCount gap = (total / most_reads).round_down(piece);
  for (ByteRange rest : ranges) {
    for (; !rest.empty(); rest.begin = std::min(reads.back().end + gap, rest.end))
      reads.push_back(rest.first(piece - rest.begin % piece));
  }
  std::atomic<std::optional<ByteCount>> found{};
  const Status outcome = for_each(reads.size(), [&](size_t index) -> Status {
    const ByteRange wanted = reads[index];
    const ByteRange sectors = wanted.widen_to(kSectorSize);
    const AlignedBuffer buffer(sectors.length());
    TRY(link_.inspect(link_.sectors_covering(wanted), buffer.bytes()));
    const Bytes read = slice(buffer.bytes(), sectors, wanted);
    if (is_zero(read)) return {};
    const auto data = std::ranges::find_if(read, [](uint8_t byte) { return byte != 0; });
    found = wanted.begin + ByteCount(data - read.begin());
    return Error{EEXIST};  // It ends the search.
  });
  if (outcome || found.load()) return found.load();
  return outcome.error().during("checking that the backing is blank");
}

Status ReservedPart::for_each(size_t count, const std::function<Status(size_t)>& work) {
  std::atomic<size_t> next = 0;
  Mutex mutex;
  Status outcome;
  const size_t threads = std::min<size_t>(count, most_writes_at_once(settings_, link_));
  run_in_parallel(runtime_, "bcache-journal", threads, [&] {
    for (size_t index = next++; index < count; index = next++) {
      Status status = work(index);
      if (status) continue;
      next = count;
      const Lock lock(mutex);
      if (outcome) outcome = std::move(status);
    }
  });
  return outcome;
}

}  // namespace bcache
