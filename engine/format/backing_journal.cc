#include "engine/format/backing_journal.h"

#include <fmt/core.h>

#include "engine/base/checksum.h"
#include "engine/base/text.h"

namespace bcache {
namespace {

constexpr std::string_view kJournalMagic = "nbdkit-bcache-j\n";
constexpr uint32_t kJournalVersion = 2;
constexpr size_t kCrcSize = sizeof(uint64_t);
constexpr size_t kHeaderFieldsAt = kJournalMagic.size() + kCrcSize;
constexpr uint8_t kBehindFlag = 1;
constexpr uint8_t kSealedFlag = 2;
constexpr uint8_t kDiskInUseFlag = 4;
constexpr uint8_t kOfferedFlag = 8;

constexpr ByteCount kUsualPiece = 1_MiB;
// Alignment and the header cost up to two of these.
constexpr uint64_t kFewestPiecesReserved = 4;
// A piece's own header, the padding of its table, too little room for one more sector with its
// entry, and the entry of a run that the next piece goes on with.
constexpr ByteCount kPieceWaste =
    JournalPiece::kHeaderSize + (kSectorSize + JournalPiece::kEntrySize) * 2;

uint64_t checksum_of_piece(const JournalPiece::Name& name, ConstBytes piece) {
  ByteVector prefix;
  Encoder out(prefix);
  out.bytes(name.disk.bytes);
  out.u64(name.epoch);
  out.u64(name.salt);
  out.u32(name.index);
  return crc64(crc64(0, prefix), piece.subspan(kCrcSize));
}

}  // namespace

Result<JournalLayout> JournalLayout::plan(ByteCount backing_size, ByteCount reserved,
                                          ByteCount unit) {
  if (reserved >= backing_size) {
    return Error{
        EINVAL, fmt::format("the backing has {}, which leaves no disk beside a journal of {}. Make "
                            "it that much larger, or give a smaller bcache-backing-journal",
                            human_size(backing_size), human_size(reserved))};
  }
  unit = std::clamp(unit, kSmallestPiece, kLargestPiece);
  if (reserved < unit * kFewestPiecesReserved) {
    return Error{EINVAL, fmt::format("the backing is written in blocks of {}, so "
                                     "bcache-backing-journal must be at least {}",
                                     human_size(unit), human_size(unit * kFewestPiecesReserved))};
  }
  const ByteCount largest(std::bit_floor(reserved.value / kFewestPiecesReserved));
  const JournalLayout layout{backing_size, reserved,
                             std::min(std::max(unit, kUsualPiece), largest)};
  if (!layout.is_valid()) return Error{EFBIG, "the backing is too large to be journaled"};
  return layout;
}

JournalLayout JournalLayout::grown_to(ByteCount size) const {
  JournalLayout next{size, reserved, piece_size};
  if (next.slot_count() < slot_count())
    next.reserved = std::min(reserved + piece_size, size - data_size());
  return next;
}

bool JournalLayout::is_valid() const {
  return backing_size < to_bytes(kLayerLength - Sector(1)) && reserved < backing_size &&
         std::has_single_bit(piece_size.value) && piece_size >= kSmallestPiece &&
         piece_size <= kLargestPiece && reserved >= piece_size * kFewestPiecesReserved &&
         slot_count() <= UINT32_MAX;
}

SectorRange JournalLayout::slots() const {
  return SectorRange{data().end, header_of(backing_size).begin}.narrow_to(to_sectors(piece_size));
}

ByteCount JournalLayout::capacity() const { return (piece_size - kPieceWaste) * slot_count(); }

ByteVector JournalHeader::encode() const {
  ByteVector sector(kJournalMagic.begin(), kJournalMagic.end());
  Encoder out(sector);
  out.u64(0);
  out.u32(kJournalVersion);
  out.u64(layout.backing_size.value);
  out.u64(layout.reserved.value);
  out.u32(layout.piece_size.value);
  out.bytes(disk.bytes);
  out.bytes(owner.bytes);
  out.u64(tenure);
  out.u8((is_behind ? kBehindFlag : 0) | (seal ? kSealedFlag : 0) |
         (is_in_use ? kDiskInUseFlag : 0) | (is_offered ? kOfferedFlag : 0));
  out.u64(epoch);
  out.u64(seal.value_or(Seal()).salt);
  out.u32(seal.value_or(Seal()).pieces);
  encode_wall_time(out, moment);
  out.text(std::string_view(host).substr(0, kLongestHost));
  out.u8(hot_pieces);
  out.u64(former_size.value);
  out.bytes(taken_from.bytes);
  sector.resize(kSectorSize.value);
  store_le(&sector[kJournalMagic.size()], crc64(0, ConstBytes(sector).subspan(kHeaderFieldsAt)));
  return sector;
}

Result<std::optional<JournalHeader>> JournalHeader::decode(ConstBytes sector) {
  Decoder in(sector);
  if (!std::ranges::equal(in.bytes(kJournalMagic.size()), kJournalMagic))
    return std::optional<JournalHeader>();
  const Error damaged{kDamaged, "the header of the backing's journal is damaged"};
  if (const uint64_t checksum = in.u64(); checksum != crc64(0, in.rest())) return damaged;
  if (const uint32_t version = in.u32(); version > kJournalVersion) {
    return Error{ENOTSUP, fmt::format("the backing's journal has version {}, and needs a later "
                                      "release of this filter",
                                      version)};
  }
  JournalHeader header{{ByteCount(in.u64()), ByteCount(in.u64()), ByteCount(in.u32())},
                       Uuid::decode(in),
                       Uuid::decode(in),
                       in.u64()};
  const uint8_t flags = in.u8();
  header.is_behind = (flags & kBehindFlag) != 0;
  header.is_in_use = (flags & kDiskInUseFlag) != 0;
  header.is_offered = (flags & kOfferedFlag) != 0;
  header.epoch = in.u64();
  in.require(header.epoch < kLastEpochNumber / 2);  // A cache counts on from there.
  const Seal seal{in.u64(), in.u32()};
  if ((flags & kSealedFlag) != 0) header.seal = seal;
  header.moment = decode_wall_time(in);
  header.host = in.text();
  header.hot_pieces = in.u8();
  header.former_size = ByteCount(in.u64());
  header.taken_from = Uuid::decode(in);
  if (!in.require(flags < kOfferedFlag * 2 && !(header.is_offered && header.is_behind) &&
                  (header.is_behind || !header.seal) && header.layout.is_valid() &&
                  std::max<uint32_t>(seal.pieces, header.hot_pieces) <=
                      header.layout.slot_count() &&
                  header.former_size <= header.layout.data_size() && !header.disk.is_null() &&
                  header.host.size() <= kLongestHost)) {
    return damaged;
  }
  return std::optional(std::move(header));
}

Sector JournalPiece::length() const {
  Sector length = table_length(entries.size());
  for (const Entry& entry : entries) {
    if (entry.kind == ExtentKind::kData) length += entry.range.length();
  }
  return length;
}

void JournalPiece::encode(const Name& name, Bytes piece) const {
  ByteVector table;
  Encoder out(table);
  out.u64(0);
  out.u32(entries.size());
  for (const Entry& entry : entries) {
    out.u8(static_cast<uint8_t>(entry.kind));
    out.u64(entry.range.begin.value);
    out.u64(entry.range.end.value);
  }
  table.resize(to_bytes(table_length(entries.size())).value);
  copy_bytes(piece, table);
  store_le(piece.data(), checksum_of_piece(name, piece.first(to_bytes(length()).value)));
}

Result<JournalPiece> JournalPiece::decode(const Name& name, ConstBytes slot, SectorRange bounds) {
  Decoder in(slot);
  const uint64_t checksum = in.u64();
  JournalPiece piece;
  for (size_t left = in.count(kEntrySize.value); left > 0 && in.ok(); --left) {
    const ExtentKind kind = in.enumerator(ExtentKind::kHole);
    const SectorRange range{Sector(in.u64()), Sector(in.u64())};
    if (!in.require(kind != ExtentKind::kErased && !range.empty() && bounds.contains(range))) break;
    piece.entries.push_back({range, kind});
    bounds.begin = range.end;
  }
  if (!in.ok() || piece.length() > to_sectors(size_of(slot)) ||
      checksum != checksum_of_piece(name, slot.first(to_bytes(piece.length()).value))) {
    return Error{kDamaged, fmt::format("piece {} of the backing's journal is damaged", name.index)};
  }
  return piece;
}

}  // namespace bcache
