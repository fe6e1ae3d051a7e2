#include "engine/format/superblock.h"

#include <fmt/core.h>

#include "engine/base/checksum.h"

namespace bcache {
namespace {

// Every version keeps the magic, the checksum, the version and the features where they are.
constexpr std::string_view kSuperblockMagic{"nbdkit-bcache\r\n\0", 16};
constexpr size_t kChecksumAt = 16;
constexpr size_t kCheckedFrom = 24;
constexpr uint8_t kInUseFlag = 1;
constexpr uint8_t kMayHoldDirtyFlag = 2;
constexpr uint8_t kRepairingFlag = 4;
constexpr uint8_t kEmptiedFlag = 8;
constexpr uint8_t kGaveUpDirtyFlag = 16;
constexpr uint8_t kJustGaveUpFlag = 32;
constexpr uint8_t kSnapshotsFlag = 64;

uint64_t checksum_of(ConstBytes area) {
  return crc64(0, area.first(kSectorSize.value).subspan(kCheckedFrom));
}

Status check_members(const Superblock& superblock) {
  if (superblock.member_index >= kMaxDevices ||
      !superblock.members[superblock.member_index].is_in_service()) {
    return Error{kDamaged, "its list of devices is invalid"};
  }
  for (const Member& member : superblock.members) {
    if (member.state == MemberState::kUnused && member.buckets == 0) continue;
    if (auto valid = superblock.geometry.validate(member.buckets); !valid) {
      return Error{kDamaged, valid.error().message};
    }
  }
  return {};
}

}  // namespace

uint64_t Superblock::checksum_seed() const { return crc64(0, uuid.bytes); }

AlignedBuffer Superblock::encode() const {
  ByteVector sector(kSuperblockMagic.begin(), kSuperblockMagic.end());
  Encoder out(sector);
  out.u64(0);
  out.u32(kFormatVersion);
  out.u64(0);  // Incompatible features.
  out.u64(compatible_features);
  out.bytes(uuid.bytes);
  out.u64(sequence);
  out.u64(session);
  out.u32(geometry.bucket_size.value);
  out.u32(geometry.block_size.value);
  out.u32(geometry.node_size.value);
  out.u64(geometry.journal_size.value);
  out.u8(geometry.generation_bits);
  out.u8(member_index);
  for (const Member& member : members) {
    out.bytes(member.uuid.bytes);
    out.u32(member.buckets);
    out.u8(static_cast<uint8_t>(member.state));
  }
  out.u8((in_use ? kInUseFlag : 0) | (may_hold_dirty ? kMayHoldDirtyFlag : 0) |
         (repairing ? kRepairingFlag : 0) | (emptied ? kEmptiedFlag : 0) |
         (gave_up_dirty ? kGaveUpDirtyFlag : 0) | (has_just_given_up ? kJustGaveUpFlag : 0) |
         (may_hold_snapshots ? kSnapshotsFlag : 0));
  out.u8(static_cast<uint8_t>(distrust));
  checkpoint.manifest.encode(out);
  out.u64(checkpoint.journal_salt);
  out.u64(checkpoint.replay_from.sequence);
  out.u64(checkpoint.replay_from.position.value);
  out.u64(checkpoint.committed);
  out.text(label);
  // Earlier versions had room for two bytes more.
  out.text(notes_location.size() + 2 <= kLongestNotesLocation ? notes_location : "");
  out.u32(run);
  out.u32(next_run);
  out.u32(boot);
  out.u32(user);
  INVARIANT(size_of(sector) <= kSectorSize);

  AlignedBuffer area = AlignedBuffer::padded(sector, kSuperblockArea);
  store_le(&area.bytes()[kChecksumAt], checksum_of(area.bytes()));
  return area;
}

bool Superblock::has_magic(ConstBytes area) {
  return size_of(area) >= kSectorSize &&
         std::equal(kSuperblockMagic.begin(), kSuperblockMagic.end(), area.begin());
}

Result<Superblock> Superblock::decode(ConstBytes area) {
  if (!has_magic(area)) return Error{kDamaged, "there is no superblock"};
  Decoder in(area.first(kSectorSize.value).subspan(kChecksumAt));
  if (in.u64() != checksum_of(area)) return Error{kDamaged, "it fails its checksum"};
  const uint32_t version = in.u32();
  const uint64_t incompatible = in.u64();
  if (version > kFormatVersion || incompatible != 0) {
    return Error{ENOTSUP,
                 fmt::format("it has a newer format (version {}, features {:#x}) than this "
                             "release reads (version {}): upgrade nbdkit-bcache-filter",
                             version, incompatible, kFormatVersion)};
  }
  in.require(version != 0);

  Superblock superblock{.compatible_features = in.u64(),
                        .uuid = Uuid::decode(in),
                        .sequence = in.u64(),
                        .session = in.u64(),
                        .geometry = {ByteCount(in.u32()), ByteCount(in.u32()), ByteCount(in.u32()),
                                     ByteCount(in.u64()), in.u8()},
                        .member_index = in.u8()};
  for (Member& member : superblock.members) {
    member = {Uuid::decode(in), in.u32(), in.enumerator(MemberState::kRebuilding)};
  }
  TRY(check_members(superblock));

  const uint8_t flags = in.u8();
  superblock.in_use = (flags & kInUseFlag) != 0;
  superblock.may_hold_dirty = (flags & kMayHoldDirtyFlag) != 0;
  superblock.may_hold_snapshots = (flags & kSnapshotsFlag) != 0;
  superblock.repairing = (flags & kRepairingFlag) != 0;
  superblock.emptied = (flags & kEmptiedFlag) != 0;
  superblock.gave_up_dirty = (flags & kGaveUpDirtyFlag) != 0;
  superblock.has_just_given_up = (flags & kJustGaveUpFlag) != 0;
  superblock.distrust = in.enumerator(Distrust::kEverything);
  superblock.checkpoint = {NodePointer::decode(in, superblock.geometry),
                           in.u64(),
                           {in.u64(), ByteCount(in.u64())},
                           in.u64()};
  superblock.label = in.text();
  superblock.notes_location = in.text();
  superblock.version = version;
  if (version >= 2) {
    superblock.run = in.u32();
    superblock.next_run = in.u32();
  }
  if (version >= 3) {
    superblock.boot = in.u32();
    superblock.user = in.u32();
  }

  constexpr uint64_t kFarFromOverflow = uint64_t{1} << 62;
  const JournalCursor& start = superblock.checkpoint.replay_from;
  in.require(start.sequence > 0 && start.sequence < kFarFromOverflow &&
             start.position.value < kFarFromOverflow && superblock.sequence < kFarFromOverflow &&
             !(start.position % superblock.geometry.block_size) &&
             superblock.label.size() <= kLongestLabel &&
             superblock.notes_location.size() <= kLongestNotesLocation);
  if (!in.ok()) return Error{kDamaged, "a field is out of range"};
  return superblock;
}

}  // namespace bcache
