// A journaled backing's reserved part: its header, and then its slots. Checksums are made to hold.
// What is accepted must read the same before its replay as after, and must stay within the disk.
#include "engine/base/checksum.h"
#include "engine/epochs/sealed_epoch.h"
#include "tests/fuzz/target.h"
#include "tests/support/memory_backing.h"
#include "tests/support/simulation.h"

namespace bcache::sim {
namespace {

constexpr JournalLayout kLayout{48_KiB, 16_KiB, 4_KiB};
constexpr size_t kHeaderChecksumAt = 16;

JournalPiece::Name name_of_piece(const JournalHeader& header, uint32_t index) {
  return {header.disk, header.epoch, header.seal.value_or(Seal()).salt, index};
}

void make_piece_valid(const JournalPiece::Name& name, Bytes slot) {
  Decoder in(slot.subspan(sizeof(uint64_t)));
  JournalPiece piece;
  for (size_t left = in.count(JournalPiece::kEntrySize.value); left > 0; --left) {
    const auto kind = static_cast<ExtentKind>(in.u8());
    piece.entries.push_back({{Sector(in.u64()), Sector(in.u64())}, kind});
  }
  if (piece.length() && piece.length() <= to_sectors(size_of(slot))) piece.encode(name, slot);
}

void fuzz_backing(ConstBytes input) {
  ByteVector bytes(input.begin(), input.end());
  bytes.resize((kSectorSize + to_bytes(kLayout.slots().length())).value);
  const Bytes sector = Bytes(bytes).first(kSectorSize.value);
  store_le(&sector[kHeaderChecksumAt], crc64(0, sector.subspan(kHeaderChecksumAt + 8)));
  const auto decoded = JournalHeader::decode(sector);
  if (!decoded || !*decoded) return;
  const JournalHeader& header = **decoded;
  INVARIANT(*JournalHeader::decode(header.encode()) == header);
  INVARIANT(header.layout.capacity() < header.layout.reserved);
  if (header.layout.backing_size != kLayout.backing_size || !header.seal) return;

  const Bytes slots = Bytes(bytes).subspan(kSectorSize.value);
  for (uint32_t index = 0; index < kLayout.slot_count(); ++index)
    make_piece_valid(name_of_piece(header, index),
                     slice(slots, kLayout.slots(), kLayout.slot(index)));
  Image image;
  image.write(0_B, ByteVector(kLayout.data_size().value, 0xdd));
  image.write(to_bytes(kLayout.slots().begin), slots);
  Simulation simulation(1);
  const auto backing = std::make_shared<MemoryBacking>(BackingInfo{.size = kLayout.backing_size},
                                                       Medium(image), "backing");
  const Settings settings;
  Counters<VolumeCounter> counters;
  ReservedPart part(simulation, settings, backing, counters);
  const Result<SealedEpoch> epoch = SealedEpoch::load(part, header);
  if (!epoch) return;

  ByteVector expected = image.read({0_B, kLayout.backing_size});
  const SectorRange disk = header.layout.data();
  INVARIANT(epoch->read(part.link(), disk, Bytes(expected).first(to_bytes(disk.end).value),
                        Urgency::kClient));
  INVARIANT(epoch->replay(part));
  INVARIANT(backing->disk().peek({0_B, kLayout.backing_size}) == expected);
}

std::vector<ByteVector> backing_seeds() {
  const JournalHeader header{kLayout, {{1}}, {{2}}, 3, "host", true, 4, Seal{5, 2}};
  const std::array pieces = {
      JournalPiece{{{{Sector(1), Sector(3)}}, {{Sector(3), Sector(20)}, ExtentKind::kZero}}},
      JournalPiece{{{{Sector(21), Sector(40)}, ExtentKind::kHole}, {{Sector(60), Sector(64)}}}}};
  ByteVector seed = header.encode();
  for (uint32_t index = 0; index < pieces.size(); ++index) {
    ByteVector slot(kLayout.piece_size.value, 0xaa);
    pieces[index].encode(name_of_piece(header, index), slot);
    Encoder(seed).bytes(slot);
  }
  return {seed};
}

}  // namespace

FuzzTarget backing_target() { return {"backing", fuzz_backing, backing_seeds}; }

}  // namespace bcache::sim
