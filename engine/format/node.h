// Nodes: the index's leaves and interior nodes, the bucket table's pages, and the manifest.
//
// A node fills a slot of a metadata bucket with a log of sets. Each set's checksum continues its
// predecessor's, and the pointer to the node holds the log's length and last checksum. So a set
// that no pointer covers yet is invisible, and a lost or misdirected write cannot pass for a node.
#pragma once

#include <vector>

#include "engine/format/extent.h"

namespace bcache {

enum class NodeKind : uint8_t { kLeaf, kInterior, kBucketPage, kManifest };

struct Slot {
  BucketId bucket;
  uint8_t index = 0;

  bool operator==(const Slot&) const = default;
  ByteCount offset(const Geometry& geometry) const {
    return geometry.offset_of(bucket) + geometry.node_size * index;
  }
};

// Without slots it stands for an empty node.
struct NodePointer {
  static constexpr size_t kEncodedSize = 32;

  Copies<Slot> slots;
  ByteCount length;
  uint64_t checksum = 0;
  // What is in it, so that writeback and statistics need not read it.
  bool has_dirty = false;
  uint32_t keys = 0;
  uint32_t key_bytes = 0;

  bool operator==(const NodePointer&) const = default;
  bool is_null() const { return slots.empty(); }

  void encode(Encoder& out) const;
  static NodePointer decode(Decoder& in, const Geometry& geometry);
};

inline constexpr ByteCount kSetHeaderSize = 16_B;

// The most payload that a node of one set holds.
inline size_t node_capacity(const Geometry& geometry) {
  return (geometry.node_size - kSetHeaderSize).value;
}
inline ByteCount set_size(size_t payload, const Geometry& geometry) {
  return (kSetHeaderSize + ByteCount(payload)).round_up(geometry.block_size);
}

// Encodes the next set of the node at `pointer`, to be written at its present length, and
// extends `pointer` over it.
AlignedBuffer encode_set(NodePointer& pointer, NodeKind kind, ConstBytes payload,
                         const Geometry& geometry, uint64_t seed);

// The payloads of the node's sets, oldest first, as views of `node`.
Result<std::vector<ConstBytes>> decode_sets(ConstBytes node, const NodePointer& pointer,
                                            NodeKind kind, const Geometry& geometry, uint64_t seed);

// An entry of an interior node. The child begins where the one before it ends.
struct ChildEntry {
  static constexpr size_t kEncodedSize = 8 + NodePointer::kEncodedSize;

  Sector end;
  NodePointer pointer;
};

ByteVector encode_children(const std::vector<ChildEntry>& children);
// The children must cover `range` exactly.
Result<std::vector<ChildEntry>> decode_children(ConstBytes payload, SectorRange range,
                                                const Geometry& geometry);

}  // namespace bcache
