#include "engine/format/node.h"

#include "engine/base/checksum.h"

namespace bcache {
namespace {

constexpr size_t kSetChecksumSize = 8;
constexpr uint8_t kCopiesMask = 0x03;
constexpr uint8_t kHasDirtyFlag = 0x04;

}  // namespace

void NodePointer::encode(Encoder& out) const {
  out.u16(slots.size() | (has_dirty ? kHasDirtyFlag : 0));
  for (size_t i = 0; i < kMaxDevices; ++i) {
    const Slot slot = i < slots.size() ? slots[i] : Slot();
    out.u32(slot.bucket.value);
    out.u8(slot.index);
  }
  out.u32(length.value);
  out.u64(checksum);
  out.u32(keys);
  out.u32(key_bytes);
}

NodePointer NodePointer::decode(Decoder& in, const Geometry& geometry) {
  NodePointer pointer;
  const uint16_t flags = in.u16();
  const size_t copies = flags & kCopiesMask;
  in.require(copies <= kMaxDevices && (flags & ~(kCopiesMask | kHasDirtyFlag)) == 0);
  pointer.has_dirty = (flags & kHasDirtyFlag) != 0;
  for (size_t i = 0; i < kMaxDevices; ++i) {
    const Slot slot{{in.u32()}, in.u8()};
    if (i >= copies) continue;
    in.require(slot.bucket.index() >= geometry.first_bucket() &&
               slot.index < geometry.slots_per_bucket());
    pointer.slots.push_back(slot);
  }
  pointer.length = ByteCount(in.u32());
  pointer.checksum = in.u64();
  pointer.keys = in.u32();
  pointer.key_bytes = in.u32();
  in.require(pointer.length <= geometry.node_size && !(pointer.length % geometry.block_size) &&
             pointer.is_null() == !pointer.length);
  return in.ok() ? pointer : NodePointer();
}

AlignedBuffer encode_set(NodePointer& pointer, NodeKind kind, ConstBytes payload,
                         const Geometry& geometry, uint64_t seed) {
  ByteVector set;
  Encoder out(set);
  out.u64(0);
  out.u32(static_cast<uint32_t>(kind));
  out.u32(payload.size());
  out.bytes(payload);
  pointer.checksum =
      crc64(pointer.length ? pointer.checksum : seed, ConstBytes(set).subspan(kSetChecksumSize));
  store_le(set.data(), pointer.checksum);
  pointer.length += set_size(payload.size(), geometry);
  INVARIANT(pointer.length <= geometry.node_size);
  return AlignedBuffer::padded(set, geometry.block_size);
}

Result<std::vector<ConstBytes>> decode_sets(ConstBytes node, const NodePointer& pointer,
                                            NodeKind kind, const Geometry& geometry,
                                            uint64_t seed) {
  std::vector<ConstBytes> payloads;
  uint64_t chain = seed;
  while (!node.empty()) {
    Decoder in(node);
    const uint64_t checksum = in.u64();
    in.require(in.u32() == static_cast<uint32_t>(kind));
    const ConstBytes payload = in.bytes(in.u32());
    const ByteCount size = set_size(payload.size(), geometry);
    if (!in.require(size <= size_of(node))) return Error{kDamaged, "a set's header is invalid"};
    chain =
        crc64(chain, node.first(kSetHeaderSize.value + payload.size()).subspan(kSetChecksumSize));
    if (chain != checksum) return Error{kDamaged, "a set fails its checksum"};
    payloads.push_back(payload);
    node = node.subspan(size.value);
  }
  if (payloads.empty() || chain != pointer.checksum) {
    return Error{kDamaged, "the slot holds another node, or another version of this one"};
  }
  return payloads;
}

ByteVector encode_children(const std::vector<ChildEntry>& children) {
  ByteVector payload;
  Encoder out(payload);
  for (const ChildEntry& child : children) {
    out.u64(child.end.value);
    child.pointer.encode(out);
  }
  return payload;
}

Result<std::vector<ChildEntry>> decode_children(ConstBytes payload, SectorRange range,
                                                const Geometry& geometry) {
  std::vector<ChildEntry> children;
  Decoder in(payload);
  Sector covered = range.begin;
  while (!in.rest().empty()) {
    children.push_back({Sector(in.u64()), NodePointer::decode(in, geometry)});
    in.require(children.back().end > covered);
    covered = children.back().end;
  }
  if (!in.require(covered == range.end)) return Error{kDamaged, "its children are invalid"};
  return children;
}

}  // namespace bcache
