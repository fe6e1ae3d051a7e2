// A whole cache whose metadata lies, under checksums that hold. It may be refused, and its data may
// be wrong, but checking, serving and repairing it must neither crash nor hang.
#include "engine/base/codec.h"
#include "engine/offline/check.h"
#include "tests/crash/anatomy.h"
#include "tests/fuzz/sample.h"
#include "tests/fuzz/target.h"

namespace bcache::sim {
namespace {

// The input is a list of edits: which structure, where in it, and the bits to flip there.
constexpr size_t kEditSize = 4;

Medium falsified(const Medium& sound, ConstBytes edits) {
  Image cache = sound.visible();
  size_t structures = 0;
  falsify(cache, [&](const Structure& /*structure*/, Bytes /*content*/) { ++structures; });
  size_t number = 0;
  falsify(cache, [&](const Structure& /*structure*/, Bytes content) {
    for (Decoder in(edits); in.rest().size() >= kEditSize && !content.empty();) {
      const size_t target = in.u8() % structures;
      uint8_t& byte = content[in.u16() % content.size()];
      const uint8_t flips = in.u8();
      if (target == number) byte ^= flips;
    }
    ++number;
  });
  return Medium(cache);
}

void serve(Rig& rig) {
  if (!rig.start({.mode = Mode::kWriteback, .memory = 256_KiB})) return;
  Volume& volume = rig.volume().unchecked();
  Client client;
  ByteVector data((32_KiB).value);
  for (ByteCount at; at < volume.size(); at += size_of(data)) {
    volume.read(client, at, data).ignore();
    volume.write(client, at + 3_KiB, ConstBytes(data).first(5000), false).ignore();
  }
  volume.block_status({0_B, volume.size()}).status().ignore();
  rig.cache().collect_garbage().ignore();
  volume.upkeep().drain().ignore();
  rig.cache().report();
  rig.stop().ignore();
}

void fuzz_cache(ConstBytes input) {
  Remains remains = sample_cache();
  remains.caches[0] = falsified(remains.caches[0], input);
  Simulation simulation(1);
  simulation.stop_preempting();
  Rig rig(simulation, std::move(remains));
  // A byte left over asks for a repair first.
  if (input.size() % kEditSize != 0) {
    check_cache(simulation, rig.notes(), rig.devices(), {.repair = true, .force = true})
        .status()
        .ignore();
  }
  serve(rig);
}

std::vector<ByteVector> cache_seeds() {
  std::vector<ByteVector> seeds;
  for (uint8_t structure = 0; structure < 24; ++structure) {
    seeds.push_back({structure, 9, 0, 1});
    seeds.push_back({structure, 16, 0, 2, 0});
  }
  seeds.push_back({14, 9, 50, 1});  // Counts more dirty data than there is.
  return seeds;
}

}  // namespace

FuzzTarget cache_target() { return {"cache", fuzz_cache, cache_seeds}; }

}  // namespace bcache::sim
