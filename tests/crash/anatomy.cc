#include "tests/crash/anatomy.h"

#include "engine/base/checksum.h"
#include "engine/format/manifest.h"
#include "engine/format/superblock.h"

namespace bcache::sim {
namespace {

class Falsifier {
 public:
  Falsifier(Image& cache, const std::function<void(const Structure&, Bytes)>& visit)
      : cache_(cache),
        visit_(visit),
        superblock_(
            *Superblock::decode(cache.read(ByteRange::at(kSuperblockOffsets[0], kSuperblockArea)))),
        geometry_(superblock_.geometry) {}

  void run() {
    entries();
    node(superblock_.checkpoint.manifest, NodeKind::kManifest,
         [&](ByteVector& payload) { manifest(payload); });
    const AlignedBuffer area = superblock_.encode();
    visit_({Structure::Kind::kSuperblock, {kSuperblockOffsets.begin(), kSuperblockOffsets.end()}},
           area.bytes().first(kSectorSize.value));
    seal_superblock(area.bytes());
    for (const ByteCount offset : kSuperblockOffsets) cache_.write(offset, area.bytes());
  }

 private:
  // `descend` comes first, since a parent holds its children's checksums.
  void node(NodePointer& pointer, NodeKind kind,
            const std::function<void(ByteVector&)>& descend = {}) {
    if (pointer.is_null()) return;
    Structure structure{static_cast<Structure::Kind>(kind)};
    for (const Slot& slot : pointer.slots) structure.copies.push_back(slot.offset(geometry_));
    const ByteVector stored = cache_.read(ByteRange::at(structure.copies[0], pointer.length));
    const uint64_t seed = superblock_.checksum_seed();
    const std::vector<ConstBytes> sets = *decode_sets(stored, pointer, kind, geometry_, seed);

    pointer.length = 0_B;
    for (const ConstBytes original : sets) {
      ByteVector payload(original.begin(), original.end());
      if (descend) descend(payload);
      visit_(structure, payload);
      const ByteCount at = pointer.length;
      const AlignedBuffer set = encode_set(pointer, kind, payload, geometry_, seed);
      for (const ByteCount copy : structure.copies) cache_.write(copy + at, set.bytes());
    }
  }

  void tree(NodePointer& pointer, int level, SectorRange range) {
    if (level == 0) return node(pointer, NodeKind::kLeaf);
    node(pointer, NodeKind::kInterior, [&](ByteVector& payload) {
      std::vector<ChildEntry> children = *decode_children(payload, range, geometry_);
      for (ChildEntry& child : children) {
        tree(child.pointer, level - 1, {std::exchange(range.begin, child.end), child.end});
      }
      payload = encode_children(children);
    });
  }

  // For one that fits a single node.
  void manifest(ByteVector& payload) {
    Manifest manifest =
        *Manifest::decode(ConstBytes(payload).subspan(NodePointer::kEncodedSize), geometry_);
    tree(manifest.root, manifest.root_level, kWholeIndex);
    for (NodePointer& page : manifest.bucket_pages[0]) node(page, NodeKind::kBucketPage);
    payload.resize(NodePointer::kEncodedSize);
    Encoder(payload).bytes(manifest.encode());
  }

  // Up to the end of the ring.
  void entries() {
    for (ByteCount position = superblock_.checkpoint.replay_from.position;;) {
      const ByteCount offset = geometry_.journal_offset() + position % geometry_.journal_size;
      const auto size = JournalEntry::peek_size(
          cache_.read(ByteRange::at(offset, geometry_.block_size)), position, geometry_);
      if (!size) return;
      const ByteVector stored = cache_.read(ByteRange::at(offset, *size));
      std::optional<JournalEntry> entry = JournalEntry::decode(stored, superblock_.journal_seed());
      if (!entry) return;
      ByteVector records(entry->records.begin(), entry->records.end());
      visit_({Structure::Kind::kJournalEntry, {offset}}, records);
      entry->records = records;
      cache_.write(offset, entry->encode(geometry_, superblock_.journal_seed()).bytes());
      position += *size;
    }
  }

  Image& cache_;
  const std::function<void(const Structure&, Bytes)>& visit_;
  Superblock superblock_;
  const Geometry geometry_;
};

}  // namespace

void falsify(Image& cache, const std::function<void(const Structure&, Bytes)>& visit) {
  Falsifier(cache, visit).run();
}

std::vector<Structure> find_structures(Image cache, Structure::Kind kind) {
  std::vector<Structure> found;
  falsify(cache, [&](const Structure& structure, Bytes /*content*/) {
    const bool is_new = found.empty() || found.back().copies != structure.copies;
    if (structure.kind == kind && is_new) found.push_back(structure);
  });
  return found;
}

void damage_first(Disk& cache, Structure::Kind kind) {
  const Structure first = find_structures(cache.medium().visible(), kind).at(0);
  for (const ByteCount copy : first.copies) cache.flip_bit(copy + 20_B);
}

void seal_superblock(Bytes sector) {
  constexpr size_t kChecksumAt = 16;
  const ConstBytes covered = sector.first(kSectorSize.value).subspan(kChecksumAt + 8);
  store_le(&sector[kChecksumAt], crc64(0, covered));
}

}  // namespace bcache::sim
