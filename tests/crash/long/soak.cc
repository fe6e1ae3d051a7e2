// The long run: trials of every kind, until enough cuts have been recovered.
#include <cinttypes>
#include <cstdio>

#include "tests/crash/migration.h"
#include "tests/crash/trial.h"

int main(int argc, char** argv) {
  using namespace bcache::sim;
  if (argc != 3) {
    (void)std::fprintf(stderr, "usage: %s FIRST-SEED CUTS\n", argv[0]);
    return 2;
  }
  const uint64_t first_seed = std::stoull(argv[1]);
  const uint64_t cuts = std::stoull(argv[2]);
  const Tally tally =
      run_trials(first_seed, Plan::any, [&](const Tally& so_far) { return so_far.cuts >= cuts; });
  std::printf("%" PRIu64 " cuts recovered in %" PRIu64 " trials from seed %" PRIu64
              ", and no promise broken\n",
              tally.cuts, tally.trials, first_seed);
  std::printf("%" PRIu64 " of them came after corruption\n", tally.cuts_after_corruption);
  std::printf("%" PRIu64 " were also recovered from a journaled backing alone, with %" PRIu64
              " further cuts during that\n",
              tally.takeovers.count, tally.takeovers.cuts);
  Migrations moves;
  // NOLINTNEXTLINE(concurrency-mt-unsafe): there is one thread.
  const char* const replayed = std::getenv("BCACHE_SIM_SEED");
  const uint64_t first = replayed != nullptr ? std::strtoull(replayed, nullptr, 10) : first_seed;
  for (uint64_t seed = first; seed <= first + cuts / 100; ++seed) {
    Simulation simulation(seed);
    migrate_to_and_fro(simulation, moves);
  }
  std::printf("%" PRIu64 " handovers between two hosts, with %" PRIu64 " cuts\n", moves.count,
              moves.cuts_of_source + moves.cuts_of_destination);
  std::printf("Excuses:\n%s", tally.excuses.table().c_str());
  const bcache::Status within_ceilings = tally.excuses.check_ceilings();
  if (!within_ceilings) (void)std::fprintf(stderr, "%s\n", within_ceilings.error().message.c_str());
  return within_ceilings ? 0 : 1;
}
