#include "engine/format/identity.h"

#include "engine/base/checksum.h"
#include "engine/format/extent.h"

namespace bcache {

void Stamp::encode(Encoder& out) const {
  out.u64(version);
  out.u64(seal);
  out.u64(size.value);
}

Stamp Stamp::decode(Decoder& in) { return {in.u64(), in.u64(), ByteCount(in.u64())}; }

uint32_t Witness::checksum_of(ConstBytes sector) { return crc32c(UINT32_MAX, sector); }

uint32_t Witness::checksum_of_zeroes() {
  static const uint32_t checksum = checksum_of(ByteVector(kSectorSize.value));
  return checksum;
}

void Witness::encode(Encoder& out) const {
  out.u8(static_cast<uint8_t>(state));
  if (!is_used()) return;
  out.u64(offset.value);
  out.u32(checksum);
  out.u32(next_checksum);
}

Witness Witness::decode(Decoder& in) {
  const State state = in.enumerator(State::kUnsure);
  if (state == State::kUnused) return {};
  const Witness witness{state, Sector(in.u64()), in.u32(), in.u32()};
  return in.require(witness.offset < VolumeId::kLongest) ? witness : Witness();
}

void Evidence::set(size_t slot, const Witness& witness) {
  if (slot >= witnesses.size()) witnesses.resize(slot + 1);
  witnesses[slot] = witness;
  while (!witnesses.empty() && !witnesses.back().is_used()) witnesses.pop_back();
}

void Evidence::lapse() {
  stamp = {};
  for (Witness& witness : witnesses) {
    if (witness.is_used()) witness.state = Witness::State::kUnsure;
  }
}

void encode_runs(Encoder& out, const std::vector<RunId>& runs) {
  out.u32(runs.size());
  for (const RunId run : runs) out.u32(run);
}

std::vector<RunId> decode_runs(Decoder& in) {
  std::vector<RunId> runs(in.count(sizeof(RunId)));
  for (RunId& run : runs) run = in.u32();
  in.require(runs.size() <= kRunsRemembered);
  return runs;
}

}  // namespace bcache
