// The encoders against docs/format.md, field by field. A released format never changes.
#include <gtest/gtest.h>

#include "engine/base/checksum.h"
#include "engine/format/backing_journal.h"
#include "engine/format/manifest.h"
#include "engine/format/notes.h"
#include "engine/format/superblock.h"

namespace bcache {
namespace {

struct Field {
  size_t size;
  uint64_t value;
};

// Expects `fields` one after the other from `offset`, and returns where they end.
size_t expect_fields(ConstBytes bytes, size_t offset, std::initializer_list<Field> fields) {
  for (const Field& field : fields) {
    uint64_t value = 0;
    for (size_t i = 0; i < field.size && offset + i < bytes.size(); ++i) {
      value |= uint64_t{bytes[offset + i]} << (8 * i);
    }
    EXPECT_EQ(value, field.value) << "at offset " << offset;
    offset += field.size;
  }
  return offset;
}

ConstBytes bytes_of(std::string_view text) {
  return {reinterpret_cast<const uint8_t*>(text.data()), text.size()};
}

ByteVector encoded_record(const JournalRecord& record) {
  ByteVector bytes;
  Encoder out(bytes);
  encode_record(out, record);
  return bytes;
}

constexpr Geometry kDefaultGeometry{512_KiB, 4_KiB, 64_KiB, 1_MiB, 16};

NodePointer some_node() {
  NodePointer pointer{
      .length = 8_KiB, .checksum = 0x1122, .has_dirty = true, .keys = 5, .key_bytes = 130};
  pointer.slots.push_back({BucketId::on(0, 7), 2});
  pointer.slots.push_back({BucketId::on(1, 9), 3});
  return pointer;
}

size_t expect_some_node(ConstBytes bytes, size_t offset) {
  return expect_fields(bytes, offset,
                       {{2, 2 | 4},
                        {4, 7},
                        {1, 2},
                        {4, 0x80000009},
                        {1, 3},
                        {4, 8192},
                        {8, 0x1122},
                        {4, 5},
                        {4, 130}});
}

TEST(Format, ChecksumsAreTheCataloguedOnes) {
  EXPECT_EQ(crc64(0, bytes_of("123456789")), 0x995dc9bbdf1939faU);
  EXPECT_EQ(crc64(crc64(0, bytes_of("1234")), bytes_of("56789")), 0x995dc9bbdf1939faU);
  EXPECT_EQ(~crc32c(UINT32_MAX, bytes_of("123456789")), 0xe3069283U);
  EXPECT_EQ(crc64_we(bytes_of("123456789")), 0x62ec59e3f1a4f00aU);
}

TEST(Format, TheChecksumOfARunFollowsFromThoseOfItsParts) {
  ByteVector data((16_KiB).value);
  for (size_t i = 0; i < data.size(); ++i) data[i] = static_cast<uint8_t>(i * i >> 3);
  constexpr uint32_t kSeed = 0x12345678;
  for (Sector second; second <= to_sectors(size_of(data)); second += Sector(1)) {
    const size_t length = to_bytes(second).value;
    EXPECT_EQ(crc32c_join(kSeed, crc32c(kSeed, ConstBytes(data).first(data.size() - length)),
                          crc32c(kSeed, ConstBytes(data).last(length)), second),
              crc32c(kSeed, data));
  }
}

TEST(Format, DefaultGeometry) {
  const Result<Geometry> smallest = Geometry::plan({}, 16_MiB, 4_KiB);
  ASSERT_TRUE(smallest);
  EXPECT_EQ(*smallest, kDefaultGeometry);
  EXPECT_EQ(smallest->journal_offset(), 512_KiB);
  EXPECT_EQ(smallest->first_bucket(), 3U);
  EXPECT_EQ(Geometry::plan({}, 1_GiB, 4_KiB)->journal_size, 16_MiB);
  EXPECT_EQ(Geometry::plan({}, 1024_GiB, 4_KiB)->journal_size, 64_MiB);
}

TEST(Format, Superblock) {
  const Superblock superblock{.compatible_features = 3,
                              .uuid = {{9}},
                              .sequence = 11,
                              .session = 12,
                              .geometry = kDefaultGeometry,
                              .member_index = 1,
                              .members = {Member{{{1}}, 40, MemberState::kMissing},
                                          Member{{{2}}, 50, MemberState::kActive}},
                              .in_use = true,
                              .repairing = true,
                              .emptied = true,
                              .gave_up_dirty = true,
                              .distrust = Distrust::kAsNoted,
                              .checkpoint = {some_node(), 21, {22, 12_KiB}, 24},
                              .label = "ab",
                              .notes_location = "/",
                              .run = 25,
                              .next_run = 26};
  const AlignedBuffer area = superblock.encode();
  const ConstBytes bytes = area.bytes();
  EXPECT_EQ(std::string(bytes.begin(), bytes.begin() + 16), std::string("nbdkit-bcache\r\n\0", 16));
  EXPECT_EQ(76U, expect_fields(bytes, 16,
                               {{8, crc64(0, bytes.subspan(24, 488))},
                                {4, 3},
                                {8, 0},
                                {8, 3},
                                {8, 9},
                                {8, 0},
                                {8, 11},
                                {8, 12}}));
  EXPECT_EQ(98U,
            expect_fields(bytes, 76,
                          {{4, 524288}, {4, 4096}, {4, 65536}, {8, 1048576}, {1, 16}, {1, 1}}));
  EXPECT_EQ(142U, expect_fields(bytes, 98,
                                {{8, 1},
                                 {8, 0},
                                 {4, 40},
                                 {1, 2},
                                 {8, 2},
                                 {8, 0},
                                 {4, 50},
                                 {1, 1},
                                 {1, 1 | 4 | 8 | 16},
                                 {1, 2}}));
  EXPECT_EQ(174U, expect_some_node(bytes, 142));
  expect_fields(bytes, 174,
                {{8, 21},
                 {8, 22},
                 {8, 12288},
                 {8, 24},
                 {2, 2},
                 {1, 'a'},
                 {1, 'b'},
                 {2, 1},
                 {1, '/'},
                 {4, 25},
                 {4, 26}});
  EXPECT_EQ(superblock.checksum_seed(), crc64(0, bytes.subspan(44, 16)));
  EXPECT_EQ(superblock.journal_seed(), superblock.checksum_seed() ^ 21);
}

TEST(Format, Keys) {
  Extent data{.range = SectorRange::at(VolumeId{3}.span().begin + Sector(100), Sector(7)),
              .kind = ExtentKind::kData,
              .dirty = true,
              .skip = 2,
              .stored = 10,
              .checksums = {0xaa, 0xbb}};
  data.pointers.push_back({BucketId::on(0, 5), 6, 16});
  data.pointers.push_back({BucketId::on(1, 8), 9, 32});
  const ByteVector key = encoded_record(data);
  EXPECT_EQ(key.size(), expect_fields(key, 0,
                                      {{1, 0},
                                       {8, (3ULL << 54) + 107},
                                       {1, 1 | 8 | 32},
                                       {2, 7},
                                       {1, 2},
                                       {2, 10},
                                       {4, 5},
                                       {2, 6},
                                       {2, 16},
                                       {4, 0x80000008},
                                       {2, 9},
                                       {2, 32},
                                       {4, 0xaa},
                                       {4, 0xbb}}));
  const ByteVector hole = encoded_record(
      Extent{.range = {Sector(4), Sector(9)}, .kind = ExtentKind::kHole, .pinned = true});
  EXPECT_EQ(hole.size(), expect_fields(hole, 0, {{1, 0}, {8, 9}, {1, 3 | 16}, {8, 5}}));
}

TEST(Format, JournalRecords) {
  const auto expect = [](const JournalRecord& record, std::initializer_list<Field> fields) {
    const ByteVector bytes = encoded_record(record);
    EXPECT_EQ(bytes.size(), expect_fields(bytes, 0, fields));
  };
  expect(BucketUpdate{{7}, {1, 2, 3, 4, 5, 6, BucketUse::kDirty}},
         {{1, 1}, {4, 7}, {4, 1}, {2, 2}, {2, 3}, {2, 4}, {2, 5}, {2, 6}, {2, 4}});
  expect(DirtyCount{{4}, Sector(5)}, {{1, 2}, {2, 4}, {8, 5}});
  DataRun run{.length = Sector(8), .checksum = 0xcc};
  run.pointers.push_back({{5}, 6, 16});
  expect(run, {{1, 3}, {2, 8}, {4, 0xcc}, {1, 1}, {4, 5}, {2, 6}, {2, 16}});
  expect(UnflushedMark{{Sector(1), Sector(2)}, 3}, {{1, 4}, {8, 1}, {8, 2}, {8, 3}});
  expect(BackingFlushed{{4}, 5}, {{1, 5}, {2, 4}, {8, 5}});
  expect(HiddenKeys{{Sector(6), Sector(7)}, true}, {{1, 8}, {8, 6}, {8, 7}, {1, 1}});
}

TEST(Format, JournalEntry) {
  const AlignedBuffer entry =
      JournalEntry{{5, 8_KiB}, bytes_of("abc"), bytes_of("de")}.encode(kDefaultGeometry, 77);
  const ConstBytes bytes = entry.bytes();
  EXPECT_EQ(entry.size(), 4_KiB);
  expect_fields(bytes, 0,
                {{8, crc64(77, bytes.subspan(8, 37))},
                 {1, 'J'},
                 {1, 'R'},
                 {1, 'N'},
                 {1, 'L'},
                 {4, 1},
                 {8, 5},
                 {8, 8192},
                 {4, 3},
                 {4, 2}});
  EXPECT_EQ(std::string(bytes.begin() + 40, bytes.begin() + 45), "abcde");
}

TEST(Format, NodeSetsChainTheirChecksums) {
  NodePointer pointer;
  const AlignedBuffer first =
      encode_set(pointer, NodeKind::kBucketPage, bytes_of("abc"), kDefaultGeometry, 77);
  const uint64_t chain = crc64(77, first.bytes().subspan(8, 11));
  expect_fields(first.bytes(), 0, {{8, chain}, {4, 2}, {4, 3}, {1, 'a'}});
  const AlignedBuffer second =
      encode_set(pointer, NodeKind::kBucketPage, bytes_of("d"), kDefaultGeometry, 77);
  EXPECT_EQ(pointer.checksum, crc64(chain, second.bytes().subspan(8, 9)));
  EXPECT_EQ(pointer.length, 8_KiB);

  const ByteVector children = encode_children({{Sector(99), some_node()}});
  EXPECT_EQ(children.size(), expect_some_node(children, expect_fields(children, 0, {{8, 99}})));
}

TEST(Format, Manifest) {
  VolumeRecord volume{.id = {0},
                      .name = "n",
                      .label = "l",
                      .thin = true,
                      .forced = true,
                      .size = 1_MiB,
                      .identity = {.id = "i", .format1 = {{31, true, 32, 33, 34_B, 35}}},
                      .backing_uuid = {{6}},
                      .dirty = Sector(30)};
  volume.pins.add({Sector(128), Sector(256)});
  const ByteVector bytes =
      Manifest{some_node(), 2, 40, {{{some_node()}, {}}}, {volume}, {{{Sector(1), Sector(2)}, 3}}}
          .encode();

  size_t at = expect_fields(bytes, expect_some_node(bytes, 0), {{1, 2}, {4, 40}, {4, 1}});
  at = expect_fields(bytes, expect_some_node(bytes, at), {{4, 0}, {4, 1}});
  at = expect_fields(bytes, at,
                     {{2, 0},
                      {1, 1 | 4 | 8},
                      {8, 1048576},
                      {8, 30},
                      {8, 6},
                      {8, 0},
                      {8, 31},
                      {8, 32},
                      {8, 33},
                      {8, 34},
                      {8, 35},
                      {8, 0}});
  at = expect_fields(
      bytes, at,
      {{2, 1}, {1, 'n'}, {2, 1}, {1, 'l'}, {2, 1}, {1, 'i'}, {4, 1}, {8, 128}, {8, 256}, {2, 0}});
  EXPECT_EQ(bytes.size(), expect_fields(bytes, at, {{4, 1}, {1, 4}, {8, 1}, {8, 2}, {8, 3}}));
  const Result<Manifest> decoded = Manifest::decode(bytes, kDefaultGeometry);
  ASSERT_TRUE(decoded);
  EXPECT_EQ(decoded->volumes, std::vector{volume});
}

TEST(Format, WhatTheCacheHasOfEpochs) {
  const Extent key{
      .range = {Sector(2), Sector(5)}, .kind = ExtentKind::kHole, .dirty = true, .epoch = 9};
  ByteVector bytes = encoded_record(key);
  EXPECT_EQ(bytes.size(),
            expect_fields(bytes, 0, {{1, 0}, {8, 5}, {1, 3 | 8 | 64}, {8, 3}, {2, 9}}));
  EXPECT_EQ(tag_of(4095 + 8), 9);
  EXPECT_EQ(into_layer(key.range, 9).begin.value, (uint64_t{9} << 42) + 2);

  const auto at = [](int count) { return WallTime(WallTime::duration(count)); };
  const EpochState state{1_B, 2_B, {3, 4}, 5, {at(6), at(7)}, true};
  bytes = encoded_record(state.as_update({8}));
  EXPECT_EQ(bytes.size(),
            expect_fields(bytes, 0, {{1, 10}, {2, 8}, {8, 3}, {8, 4}, {8, 5}, {2, 2}, {8, 7}}));

  const VolumeRecord volume{.epochs = state};
  bytes = Manifest{.volumes = {volume}}.encode();
  expect_fields(bytes, 49, {{2, 0}, {1, 32}});
  EXPECT_EQ(bytes.size(),
            expect_fields(
                bytes, bytes.size() - 65,
                {{8, 1}, {8, 2}, {8, 3}, {8, 4}, {8, 5}, {4, 2}, {8, 6}, {8, 7}, {1, 1}, {4, 0}}));
  EXPECT_EQ(Manifest::decode(bytes, kDefaultGeometry)->volumes, std::vector{volume});
}

TEST(Format, TheHeaderOfABackingsJournal) {
  const JournalHeader header{*JournalLayout::plan(1_GiB + 256_MiB, 256_MiB, 4_KiB),
                             {{1}},
                             {{2}},
                             3,
                             "h",
                             true,
                             4,
                             Seal{5, 6},
                             WallTime(WallTime::duration(7))};
  EXPECT_EQ(header.layout.slots(), (SectorRange{to_sectors(1_GiB), to_sectors(1_GiB + 255_MiB)}));
  const ByteVector bytes = header.encode();
  ASSERT_EQ(bytes.size(), 512U);
  EXPECT_TRUE(std::ranges::equal(ConstBytes(bytes).first(16), bytes_of("nbdkit-bcache-j\n")));
  const size_t end = expect_fields(bytes, 16,
                                   {{8, crc64(0, ConstBytes(bytes).subspan(24))},
                                    {4, 2},
                                    {8, 1280 << 20},
                                    {8, 256 << 20},
                                    {4, 1 << 20},
                                    {8, 1},
                                    {8, 0},
                                    {8, 2},
                                    {8, 0},
                                    {8, 3},
                                    {1, 1 | 2},
                                    {8, 4},
                                    {8, 5},
                                    {4, 6},
                                    {8, 7},
                                    {2, 1},
                                    {1, 'h'}});
  EXPECT_TRUE(is_zero(ConstBytes(bytes).subspan(end)));
  EXPECT_EQ(*JournalHeader::decode(bytes), header);
}

TEST(Format, APieceOfAnEpoch) {
  const JournalPiece piece{
      {{{Sector(1), Sector(2)}}, {{Sector(4), Sector(99)}, ExtentKind::kZero}}};
  const JournalPiece::Name name{{{1}}, 2, 3, 4};
  ByteVector bytes(4096, 0xee);
  piece.encode(name, bytes);
  ByteVector covered(36);
  covered[0] = 1;
  covered[16] = 2;
  covered[24] = 3;
  covered[32] = 4;
  Encoder(covered).bytes(ConstBytes(bytes).first(1024).subspan(8));
  const size_t end = expect_fields(
      bytes, 0, {{8, crc64(0, covered)}, {4, 2}, {1, 1}, {8, 1}, {8, 2}, {1, 2}, {8, 4}, {8, 99}});
  EXPECT_TRUE(is_zero(ConstBytes(bytes).first(512).subspan(end)));
  EXPECT_EQ(JournalPiece::decode(name, bytes, {Sector(0), Sector(99)})->entries, piece.entries);
  EXPECT_FALSE(JournalPiece::decode(name, bytes, {Sector(0), Sector(98)}));
  EXPECT_FALSE(JournalPiece::decode({{{1}}, 2, 3, 5}, bytes, kWholeIndex));
}

TEST(Format, AVolumesAdditions) {
  VolumeRecord volume{
      .disputed = true,
      .identity = {"", 41, 42, 43, 44, Naming::kByMedium, "c", false, true, {{58, 59}}},
      .evidence = {{45, 46, 47_B},
                   {WallTime(WallTime::duration(54)), WallTime(WallTime::duration(55))}},
      .traces = {{56, 57}, true, 60},
      .runs = {48, 49},
      .writers = {53}};
  volume.evidence.set(1, {Sample::State::kUnsure, Sector(50), 51, 52});
  const ByteVector bytes = Manifest{.volumes = {volume}}.encode();

  constexpr size_t kVolumeAt = 49;
  constexpr size_t kAdditionsAt = kVolumeAt + 93;
  expect_fields(bytes, kVolumeAt, {{2, 0}, {1, 16}});
  size_t at =
      expect_fields(bytes, kAdditionsAt,
                    {{2, 152}, {8, 41}, {8, 42}, {8, 43}, {8, 44}, {1, 2}, {2, 1}, {1, 'c'}});
  at = expect_fields(bytes, at, {{8, 45}, {8, 46}, {8, 47}, {4, 2}, {1, 0}});
  at = expect_fields(bytes, at, {{1, 2}, {8, 50}, {4, 51}, {4, 52}});
  at = expect_fields(bytes, at, {{4, 2}, {4, 48}, {4, 49}, {4, 1}, {4, 53}});
  at = expect_fields(bytes, at, {{8, 54}, {8, 55}, {4, 56}, {4, 57}, {1, 1}, {4, 60}, {1, 1}});
  EXPECT_EQ(bytes.size(), expect_fields(bytes, at, {{4, 1}, {8, 58}, {8, 59}, {4, 0}}));
  EXPECT_EQ(Manifest::decode(bytes, kDefaultGeometry)->volumes, std::vector{volume});
}

TEST(Format, EvidenceInTheJournal) {
  ByteVector bytes;
  Encoder out(bytes);
  encode_record(out, SampleUpdate{{3}, 55, Sample::sure_of(Sector(4), 5)});
  encode_record(out, StampUpdate{{3}, {6, 7, 8_B}});
  encode_record(
      out, LeaseUpdate{{3}, {WallTime(WallTime::duration(9)), WallTime(WallTime::duration(10))}});
  encode_record(out, TracesUpdate{{3}, {{11, 12}, true, 13}});
  size_t at = expect_fields(bytes, 0, {{1, 6}, {2, 3}, {1, 55}, {1, 1}, {8, 4}, {4, 5}, {4, 5}});
  at = expect_fields(bytes, at, {{1, 7}, {2, 3}, {8, 6}, {8, 7}, {8, 8}});
  at = expect_fields(bytes, at, {{1, 11}, {2, 3}, {8, 9}, {8, 10}});
  EXPECT_EQ(bytes.size(),
            expect_fields(bytes, at, {{1, 12}, {2, 3}, {4, 11}, {4, 12}, {1, 1}, {4, 13}}));

  bytes[3] = kSampleSlots;
  Decoder in(bytes);
  decode_record(in, kDefaultGeometry);
  EXPECT_FALSE(in.ok());
}

TEST(Format, RunsInTheJournal) {
  ByteVector bytes;
  Encoder out(bytes);
  encode_record(out, RunsUpdate{{3}, {4, 5}, {6}});
  EXPECT_EQ(bytes.size(),
            expect_fields(bytes, 0, {{1, 9}, {2, 3}, {4, 2}, {4, 4}, {4, 5}, {4, 1}, {4, 6}}));
  Decoder in(bytes);
  const auto update = std::get<RunsUpdate>(decode_record(in, kDefaultGeometry));
  EXPECT_EQ(update.runs, (std::vector<RunId>{4, 5}));
  EXPECT_EQ(update.writers, std::vector<RunId>{6});

  bytes.clear();
  encode_record(out, RunsUpdate{{3}, std::vector<RunId>(kRunsRemembered + 1), {}});
  Decoder too_many(bytes);
  decode_record(too_many, kDefaultGeometry);
  EXPECT_FALSE(too_many.ok());
}

TEST(Format, OwnerRecord) {
  OwnerRecord note{{{9}}, 10, {11}, {"/"}, false, 12};
  const ByteVector bytes = note.encode();
  const size_t in_version_2 =
      expect_fields(bytes, 0, {{8, 9}, {8, 0}, {4, 10}, {2, 11}, {4, 1}, {2, 1}, {1, '/'}});
  EXPECT_EQ(bytes.size(), expect_fields(bytes, in_version_2, {{1, 0}, {4, 12}}));
  EXPECT_EQ(OwnerRecord::decode(bytes, OwnerState::kComplete), note);
  note.renewals = 0;
  EXPECT_EQ(OwnerRecord::decode(ConstBytes(bytes).first(in_version_2), note.state), note);
}

TEST(Format, RetirementNote) {
  RetirementNote note{.session = 4, .committed = 9};
  note.kept.add({Sector(5), Sector(6)});
  const ByteVector bytes = note.encode(77);
  EXPECT_EQ(
      bytes.size(),
      expect_fields(
          bytes, 0,
          {{8, 4}, {8, 9}, {4, 1}, {8, 5}, {8, 6}, {8, crc64(77, ConstBytes(bytes).first(36))}}));
  EXPECT_TRUE(RetirementNote::decode(bytes, 77)->untouched.empty());

  note.untouched.add({Sector(7), Sector(8)});
  const ByteVector longer = note.encode(77);
  EXPECT_EQ(longer.size(),
            expect_fields(longer, 36,
                          {{4, 1}, {8, 7}, {8, 8}, {8, crc64(77, ConstBytes(longer).first(56))}}));
  EXPECT_EQ(RetirementNote::decode(longer, 77)->untouched, note.untouched);
}

}  // namespace
}  // namespace bcache
