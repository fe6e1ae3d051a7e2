#include "engine/volume/admission.h"

namespace bcache {
namespace {

// A link that is limited may let the first few through at full speed.
constexpr uint64_t kRequestsToKnow = 64;

}  // namespace

Admission::Admission(Store& store, const VolumeRecord& record, VolumeSession& session,
                     BackingLink& link, Warmer& warmer)
    : store_(store), thin_(record.thin), session_(session), link_(link), warmer_(warmer) {}

std::optional<VolumeCounter> Admission::bypass_reason(SectorRange range, const Run& run,
                                                      bool is_write) {
  const Settings& settings = store_.env.settings;
  if (thin_) return std::nullopt;
  if (store_.devices.failed()) return VolumeCounter::kBypassedFailed;
  const Mode mode = session_.mode(store_);
  if (mode == Mode::kNone) return VolumeCounter::kBypassedMode;

  const Bypass bypass = decide_bypass(
      settings,
      {is_write, run, is_write ? store_.devices.write_latency() : store_.devices.read_latency(),
       (is_write ? link_.write_model() : link_.read_model()).latency(),
       outlook(range, run, is_write)});
  const bool by_mode = is_write ? mode == Mode::kWritearound : settings.write_only.get();
  if ((!by_mode && bypass == Bypass::kNo) || warmer_.is_pinned(range)) return std::nullopt;
  if (by_mode) return VolumeCounter::kBypassedMode;
  return bypass == Bypass::kSequential ? VolumeCounter::kBypassedSequential
                                       : VolumeCounter::kBypassedCongested;
}

StreamOutlook Admission::outlook(SectorRange range, const Run& run, bool is_write) {
  if (!is_adaptive_stream(store_.env.settings, run)) return {};
  StreamOutlook outlook;
  {
    const Lock lock(store_.env.metadata);
    outlook.capacity = store_.capacity(lock);
    outlook.has_unused_space = store_.allocator.has_unused_space(lock);
    outlook.hold_pressure = store_.allocator.hold_pressure(lock);
  }
  const ByteRange bytes = link_.bytes_of(range);
  outlook.is_back = streams_.comes_back(bytes, run, is_write);
  outlook.prospect =
      streams_.remember(bytes, run, is_write, outlook.capacity, store_.env.runtime.now());
  if (!is_write) {
    outlook.backing_is_slower = link_.read_model().is_slower_than_an_ssd();
  } else if (session_.mode(store_) == Mode::kWriteback) {
    // Measuring a remote backing now would keep the client waiting for much of its burst.
    const BackingModel& writes = link_.write_model();
    const BackingModel& reads = link_.read_model();
    const bool is_unknown = !link_.info().is_local && writes.samples() < kRequestsToKnow;
    outlook.backing_is_slower = is_unknown || writes.is_slower_than_an_ssd();
    outlook.backing_is_much_slower =
        writes.is_slow_or_narrow() ||
        (is_unknown && (reads.samples() < kRequestsToKnow || reads.is_slow_or_narrow()));
  }
  return outlook;
}

void Admission::note_miss(SectorRange range, const Run& run) {
  if (!is_adaptive_stream(store_.env.settings, run))
    streams_.comes_back(link_.bytes_of(range), run, false);
}

}  // namespace bcache
