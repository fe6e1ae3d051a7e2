// Each parser on its own. Checksums are made to hold, so that the fuzzer gets past them, and what
// is accepted must come through being encoded and parsed again.
#include "engine/base/checksum.h"
#include "engine/control/protocol.h"
#include "engine/format/manifest.h"
#include "engine/format/notes.h"
#include "engine/format/owner_record.h"
#include "engine/format/superblock.h"
#include "engine/index/key_set.h"
#include "engine/profile/fetch_plan.h"
#include "engine/profile/profile_text.h"
#include "tests/crash/anatomy.h"
#include "tests/fuzz/sample.h"
#include "tests/fuzz/target.h"

namespace bcache::sim {
namespace {

constexpr Geometry kGeometry{16_KiB, 512_B, 4_KiB, 96_KiB, 3};
constexpr uint64_t kSeed = 1;

std::vector<ByteVector> contents_of(std::initializer_list<Structure::Kind> kinds) {
  std::vector<ByteVector> contents;
  Image cache = sample_cache().caches[0].visible();
  falsify(cache, [&](const Structure& structure, Bytes content) {
    if (std::ranges::count(kinds, structure.kind) != 0)
      contents.emplace_back(content.begin(), content.end());
  });
  return contents;
}

// The sample cache has a plain backing.
EpochState some_epochs() { return {64_KiB, 40_KiB, {1, 2}, 3, {WallTime(), WallTime()}}; }

std::vector<ByteVector> manifest_seeds() {
  std::vector<ByteVector> seeds = contents_of({Structure::Kind::kManifest});
  Encoder(seeds.emplace_back(NodePointer::kEncodedSize))
      .bytes(Manifest{.volumes = {{.epochs = some_epochs()}}}.encode());
  return seeds;
}

void fuzz_superblock(ConstBytes input) {
  ByteVector area(input.begin(), input.end());
  area.resize(kSuperblockArea.value);
  seal_superblock(area);
  const Result<Superblock> superblock = Superblock::decode(area);
  if (superblock) INVARIANT(Superblock::decode(superblock->encode().bytes()));
}

void parse_records(ConstBytes records) {
  for (Decoder in(records); !in.rest().empty();) {
    const ConstBytes before = in.rest();
    const JournalRecord record = decode_record(in, kGeometry);
    if (!in.ok()) return;
    ByteVector again;
    Encoder out(again);
    encode_record(out, record);
    INVARIANT(std::ranges::equal(again, before.first(before.size() - in.rest().size())));
  }
}

void fuzz_journal_entry(ConstBytes input) {
  ByteVector bytes(input.begin(), input.end());
  bytes.resize(std::max(size_of(bytes), kGeometry.block_size).value);
  const auto size = JournalEntry::peek_size(bytes, 0_B, kGeometry);
  if (!size) return;
  bytes.resize(size->value);
  // The header ends with the sizes of the records and of the echo.
  Decoder sizes(slice(ConstBytes(bytes), JournalEntry::kHeaderSize - 8_B, 8_B));
  const size_t covered = JournalEntry::kHeaderSize.value + sizes.u32() + sizes.u32();
  store_le(bytes.data(), crc64(kSeed, ConstBytes(bytes).first(covered).subspan(8)));
  const std::optional<JournalEntry> entry = JournalEntry::decode(bytes, kSeed);
  INVARIANT(entry);
  parse_records(entry->records);
  parse_records(entry->echo.value_or(ConstBytes()));
}

std::vector<ByteVector> journal_seeds() {
  std::vector<ByteVector> seeds = contents_of({Structure::Kind::kJournalEntry});
  Encoder out(seeds.emplace_back());
  encode_record(out, some_epochs().as_update({}));
  encode_record(out, Extent{{Sector(1), Sector(9)}, ExtentKind::kZero, true, false, tag_of(3)});
  // Each kind of record, so that a short run reaches its fields.
  for (uint8_t kind = 0; kind < std::variant_size_v<JournalRecord>; ++kind) {
    for (size_t field = 1; field < 32; ++field) {
      ByteVector& record = seeds.emplace_back(40);
      record[0] = kind;
      record[field] = 2;
    }
  }
  for (ByteVector& seed : seeds) {
    const AlignedBuffer entry = JournalEntry{{}, seed, seed}.encode(kGeometry, kSeed);
    seed.assign(entry.bytes().begin(), entry.bytes().end());
  }
  return seeds;
}

void parse_keys(ConstBytes payload) {
  const Result<KeySet> keys = KeySet::parse(payload, kWholeIndex, kGeometry);
  if (!keys) return;
  // A set laid over a part of itself has its keys cut and joined.
  KeySet middles;
  for (size_t i = 0; i < keys->size(); ++i) {
    const SectorRange range = keys->at(i).range;
    middles.insert(
        keys->at(i).clipped(SectorRange::at(range.begin + range.length() / 2, Sector(1))));
  }
  const std::array<const KeySet*, 2> layers = {&middles, &*keys};
  INVARIANT(KeySet::parse(merge(layers, Erasures::kKeep)->encoded(), kWholeIndex, kGeometry));
}

// The input is tried as a whole node, and as the payload of one.
void fuzz_node(ConstBytes input) {
  NodePointer pointer;
  decode_sets(input, pointer, NodeKind::kLeaf, kGeometry, kSeed).status().ignore();
  input = input.first(std::min(input.size(), node_capacity(kGeometry)));
  const AlignedBuffer node = encode_set(pointer, NodeKind::kLeaf, input, kGeometry, kSeed);
  const auto sets = decode_sets(node.bytes(), pointer, NodeKind::kLeaf, kGeometry, kSeed);
  INVARIANT(sets && std::ranges::equal(sets->at(0), input));

  parse_keys(input);
  const auto children = decode_children(input, kWholeIndex, kGeometry);
  if (children) INVARIANT(decode_children(encode_children(*children), kWholeIndex, kGeometry));
}

void fuzz_manifest(ConstBytes input) {
  RetirementNote::decode(input, kSeed).status().ignore();
  const OwnerRecord owner = OwnerRecord::decode(input, OwnerState::kComplete);
  INVARIANT(OwnerRecord::decode(owner.encode(), OwnerState::kComplete) == owner);
  const Result<Manifest> manifest =
      Manifest::decode(input.subspan(std::min(input.size(), NodePointer::kEncodedSize)), kGeometry);
  if (!manifest) return;
  const Result<Manifest> again = Manifest::decode(manifest->encode(), kGeometry);
  INVARIANT(again && again->volumes == manifest->volumes && again->root == manifest->root);
}

void fuzz_control(ConstBytes input) {
  if (const Result<ControlRequest> request = parse_request(input)) {
    const Result<ByteVector> again = encode_request(*request);
    INVARIANT(again && std::ranges::equal(*again, input));
  }
  if (const Result<ControlReply> reply = parse_reply(input)) {
    INVARIANT(parse_reply(encode_reply(*reply)));
  }
}

void fuzz_profile(ConstBytes input) {
  const Result<Profile> profile = parse_profile(std::string(input.begin(), input.end()));
  if (!profile) return;
  const FetchLimits limits{to_sectors(1_GiB), to_sectors(64_MiB), to_sectors(1_MiB)};
  RangeSet planned;
  for (const SectorRange fetch : plan_fetches(*profile, limits).fetches) {
    INVARIANT(!fetch.empty() && fetch.end <= limits.disk && !planned.overlaps(fetch));
    planned.add(fetch);
  }
  INVARIANT(planned.total() <= limits.room);
}

std::vector<ByteVector> profile_seeds() {
  constexpr std::string_view kText =
      "R 0 4096 # the first\r\nW,1M,0x200\n"
      "2026-01-31 14:03:22.000001 connection=1 Read id=1 offset=0x2000 count=0x200 ...\n";
  return {ByteVector(kText.begin(), kText.end())};
}

std::vector<ByteVector> control_seeds() {
  return {*encode_request({"set", {"mode=writeback"}, "disk", ByteRange{0_B, 1_MiB}}),
          encode_reply({.kind = ControlReply::Kind::kResult, .code = EIO, .text = "failed"})};
}

}  // namespace

std::vector<FuzzTarget> parser_targets() {
  using Kind = Structure::Kind;
  return {{"superblock", fuzz_superblock, [] { return contents_of({Kind::kSuperblock}); }},
          {"journal", fuzz_journal_entry, journal_seeds},
          {"node", fuzz_node,
           [] {
             return contents_of({Kind::kLeaf, Kind::kInterior});
           }},
          {"manifest", fuzz_manifest, manifest_seeds},
          {"control", fuzz_control, control_seeds},
          {"profile", fuzz_profile, profile_seeds}};
}

}  // namespace bcache::sim
