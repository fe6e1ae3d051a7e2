// The inner loops of the index, the checksums and the miss curve.  Each case counts its operations
// as items.

#include <benchmark/benchmark.h>

#include <algorithm>
#include <numeric>
#include <random>

#include "engine/base/checksum.h"
#include "engine/index/leaf.h"
#include "engine/policy/miss_curve.h"

namespace bcache {
namespace {

// Blocks lie apart, so that their keys cannot merge.
Sector block_start(uint64_t block) { return Extent::kChunk * (2 * block); }

Extent block_key(uint64_t block) {
  Extent key{.range = SectorRange::at(block_start(block), Extent::kChunk),
             .kind = ExtentKind::kData,
             .dirty = true,
             .stored = static_cast<uint16_t>(Extent::kChunk.value)};
  key.pointers.push_back({.bucket = BucketId::on(0, block)});
  return key;
}

SharedKeySet written_set(uint64_t keys) {
  KeySetBuilder builder;
  for (uint64_t block = 0; block < keys; ++block) builder.add(block_key(block));
  return builder.finish();
}

// `count` blocks below `keys`, each equally often, in a random order.
std::vector<uint64_t> shuffled_blocks(uint64_t keys, uint64_t count) {
  std::vector<uint64_t> blocks(count);
  for (uint64_t i = 0; i < count; ++i) blocks[i] = i % keys;
  std::shuffle(blocks.begin(), blocks.end(), std::mt19937_64(keys));
  return blocks;
}

// Too many for a branch predictor to learn.
constexpr uint64_t kProbes = 1 << 16;

template <typename Probe>
void probe_at_random(benchmark::State& state, uint64_t keys, const Probe& probe) {
  const std::vector<uint64_t> blocks = shuffled_blocks(keys, kProbes);
  while (state.KeepRunningBatch(kProbes)) {
    for (const uint64_t block : blocks) benchmark::DoNotOptimize(probe(block));
  }
  state.SetItemsProcessed(state.iterations());
}

void search_set(benchmark::State& state) {
  const auto keys = static_cast<uint64_t>(state.range(0));
  const SharedKeySet set = written_set(keys);
  probe_at_random(state, keys, [&](uint64_t block) { return set->search(block_start(block)); });
}

// A quarter as many keys again are still unwritten, in sets above the written one.
void look_up_in_leaf(benchmark::State& state) {
  const auto keys = static_cast<uint64_t>(state.range(0));
  Leaf leaf;
  leaf.set_base(written_set(keys));
  const std::vector<uint64_t> blocks = shuffled_blocks(keys, keys);
  for (const uint64_t block : std::span(blocks).first(keys / 4)) leaf.insert(block_key(block));

  probe_at_random(state, keys, [&](uint64_t block) {
    return leaf.visit(SectorRange::at(block_start(block), Extent::kChunk),
                      [](const Extent& key) { return key.has_data(); });
  });
}

// Fills an empty leaf, so the sealing and merging of its sets is included.
void insert_in_leaf(benchmark::State& state) {
  const auto keys = static_cast<uint64_t>(state.range(0));
  const std::vector<uint64_t> blocks = shuffled_blocks(keys, keys);
  while (state.KeepRunningBatch(state.range(0))) {
    Leaf leaf;
    for (const uint64_t block : blocks) leaf.insert(block_key(block));
    benchmark::DoNotOptimize(leaf);
  }
  state.SetItemsProcessed(state.iterations());
}

template <typename Sum>
void checksum(benchmark::State& state, Sum (*function)(Sum, ConstBytes)) {
  ByteVector data(static_cast<size_t>(state.range(0)));
  std::iota(data.begin(), data.end(), uint8_t{1});
  Sum sum = 0;
  while (state.KeepRunning()) benchmark::DoNotOptimize(sum = function(sum, data));
  state.SetItemsProcessed(state.iterations());
  state.SetBytesProcessed(state.iterations() * state.range(0));
}

// Reads at random over four times the cache, so that the sample is as large as it gets.
void sample_read(benchmark::State& state) {
  const ByteCount size = 1_MiB * static_cast<uint64_t>(state.range(0));
  const Sector length = to_sectors(1_KiB * static_cast<uint64_t>(state.range(1)));
  MissCurve curve([&] { return CacheRoom{.size = size, .capacity = size}; });
  MissCurve::Account& account = curve.account(0);
  const Sector span = to_sectors(size * 4);
  curve.record_fill({Sector(0), span});
  const uint64_t places = std::bit_floor(span / length);
  std::mt19937_64 random(places);
  while (state.KeepRunning()) {
    curve.record_read(account, SectorRange::at(length * (random() & (places - 1)), length),
                      MissCurve::ReadKind::kCached, Sector(0));
  }
  state.SetItemsProcessed(state.iterations());
}

BENCHMARK(search_set)->ArgName("keys")->Arg(256)->Arg(4096);
BENCHMARK(look_up_in_leaf)->ArgName("keys")->Arg(4096);
BENCHMARK(insert_in_leaf)->ArgName("keys")->Arg(256)->Arg(4096);
BENCHMARK_CAPTURE(checksum, crc32c, crc32c)->ArgName("bytes")->Arg(512)->Arg(4096);
BENCHMARK_CAPTURE(checksum, crc64, crc64)->ArgName("bytes")->Arg(4096)->Arg(65536);
BENCHMARK(sample_read)->ArgNames({"cache_MiB", "KiB"})->ArgsProduct({{256, 65536}, {4, 1024}});

}  // namespace
}  // namespace bcache

BENCHMARK_MAIN();
