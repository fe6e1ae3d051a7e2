#include "tests/fuzz/sample.h"

namespace bcache::sim {
namespace {

Remains make_sample() {
  Simulation simulation(1);
  const GeometryRequest geometry{.bucket_size = 16_KiB, .node_size = 4_KiB, .generation_bits = 3};
  Rig rig(simulation, Hardware::with(geometry, 32, {.size = 192_KiB, .can_trim = true}));
  Settings settings{.mode = Mode::kWriteback, .writeback_running = false};
  INVARIANT(rig.start(settings));
  CheckedVolume& volume = rig.volume();
  INVARIANT(volume.unchecked().warmer().pin({128_KiB, 192_KiB}));
  for (ByteCount at; at < 128_KiB; at += 1_KiB) INVARIANT(volume.write(ByteRange::at(at, 512_B)));
  INVARIANT(rig.cache().collect_garbage());

  for (const Mode mode : {Mode::kWriteback, Mode::kWritethrough}) {
    settings.mode = mode;
    INVARIANT(rig.reconfigure(settings));
    const ByteCount base = mode == Mode::kWriteback ? 8_KiB : 130_KiB;
    INVARIANT(volume.write(ByteRange::at(base, 12_KiB), true));
    INVARIANT(volume.zero(ByteRange::at(base + 5_KiB, 2_KiB)));
    simulation.sleep(settings.journal_delay.get() * 2);
  }
  return rig.remains(Crash::kKill, simulation.chance());
}

}  // namespace

const Remains& sample_cache() {
  static const Remains sample = make_sample();
  return sample;
}

}  // namespace bcache::sim
