#include "engine/format/epoch_state.h"

namespace bcache {
namespace {

constexpr int64_t kLastMillisecond = int64_t{1} << 43;  // In 2248.

uint64_t decode_epoch_number(Decoder& in) {
  const uint64_t number = in.u64();
  return in.require(number <= kLastEpochNumber) ? number : 0;
}

}  // namespace

WallTime decode_wall_time(Decoder& in) {
  const uint64_t count = in.u64();
  return WallTime(WallTime::duration(in.require(count <= kLastMillisecond) ? count : 0));
}

void encode_wall_time(Encoder& out, WallTime time) {
  out.u64(static_cast<uint64_t>(
      std::clamp<int64_t>(time.time_since_epoch().count(), 0, kLastMillisecond)));
}

void EpochUpdate::encode(Encoder& out) const {
  out.u16(volume.value);
  for (const uint64_t field : {tenures.current, tenures.next, first}) out.u64(field);
  out.u16(waiting);
  encode_wall_time(out, newest_began);
}

EpochUpdate EpochUpdate::decode(Decoder& in) {
  const EpochUpdate update{
      {in.u16()}, {in.u64(), in.u64()}, decode_epoch_number(in), in.u16(), decode_wall_time(in)};
  const bool is_valid = update.volume.value < kMaxVolumes && update.first != 0 &&
                        update.waiting <= kMostWaitingEpochs;
  return in.require(is_valid) ? update : EpochUpdate();
}

bool EpochState::is_waiting(EpochTag tag) const {
  return tag != 0 && (size_t{tag} + kLastEpochTag - tag_of(first)) % kLastEpochTag < began.size();
}

EpochUpdate EpochState::as_update(VolumeId volume) const {
  return {volume, tenures, first, static_cast<uint16_t>(began.size()),
          began.empty() ? WallTime() : began.back()};
}

// A replay may begin before the checkpoint's state, and so go back for a while. The later updates
// then bring the times that it drops.
void EpochState::restore(const EpochUpdate& update) {
  std::vector<WallTime> times(update.waiting, update.newest_began);
  for (uint64_t epoch = std::max(first, update.first);
       epoch < end() && epoch + 1 < update.first + update.waiting; ++epoch) {
    times[epoch - update.first] = began[epoch - first];
  }
  tenures = update.tenures;
  first = update.first;
  began = std::move(times);
}

void EpochState::encode(Encoder& out) const {
  for (const uint64_t field :
       {reserved.value, capacity.value, tenures.current, tenures.next, first})
    out.u64(field);
  out.u32(began.size());
  for (const WallTime time : began) encode_wall_time(out, time);
  out.u8(may_be_overtaken ? 1 : 0);
}

EpochState EpochState::decode(Decoder& in) {
  EpochState state{
      ByteCount(in.u64()), ByteCount(in.u64()), {in.u64(), in.u64()}, decode_epoch_number(in)};
  const size_t waiting = in.count(sizeof(uint64_t));
  if (in.require(state.first != 0 && waiting <= kMostWaitingEpochs)) state.began.resize(waiting);
  for (WallTime& time : state.began) time = decode_wall_time(in);
  state.may_be_overtaken = in.flag();
  return state;
}

}  // namespace bcache
