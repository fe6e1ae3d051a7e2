#include "engine/format/identity.h"

#include "engine/base/checksum.h"
#include "engine/format/epoch_state.h"

namespace bcache {

void Stamp::encode(Encoder& out) const {
  out.u64(version);
  out.u64(seal);
  out.u64(size.value);
}

Stamp Stamp::decode(Decoder& in) { return {in.u64(), in.u64(), ByteCount(in.u64())}; }

void Lease::encode(Encoder& out) const {
  encode_wall_time(out, from);
  encode_wall_time(out, until);
}

Lease Lease::decode(Decoder& in) { return {decode_wall_time(in), decode_wall_time(in)}; }

void Traces::encode(Encoder& out) const {
  for (const RunId token : label_tokens) out.u32(token);
  out.u8(has_mark ? 1 : 0);
  out.u32(renewals);
}

uint32_t Sample::checksum_of(ConstBytes sector) { return crc32c(UINT32_MAX, sector); }

uint32_t Sample::checksum_of_zeroes() {
  static const uint32_t checksum = checksum_of(ByteVector(kSectorSize.value));
  return checksum;
}

void Sample::encode(Encoder& out) const {
  out.u8(static_cast<uint8_t>(state));
  if (!is_used()) return;
  out.u64(offset.value);
  out.u32(checksum);
  out.u32(next_checksum);
}

Sample Sample::decode(Decoder& in) {
  const State state = in.enumerator(State::kUnsure);
  if (state == State::kUnused) return {};
  const Sample sample{state, Sector(in.u64()), in.u32(), in.u32()};
  return in.require(sample.offset < VolumeId::kLongest) ? sample : Sample();
}

void Evidence::set(size_t slot, const Sample& sample) {
  if (slot >= samples.size()) samples.resize(slot + 1);
  samples[slot] = sample;
  while (!samples.empty() && !samples.back().is_used()) samples.pop_back();
}

void Evidence::lapse() {
  stamp = {};
  lease = {};
  for (Sample& sample : samples) {
    if (sample.is_used()) sample.state = Sample::State::kUnsure;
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
