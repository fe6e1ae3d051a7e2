// A full cache of 4 TiB with small buckets, which takes too much memory for every test run.
#include <cstdio>

#include "tests/crash/full_cache.h"

int main() {
  using namespace bcache;
  const Status status =
      sim::checkpoint_full_cache({.bucket_size = 128_KiB, .block_size = 4_KiB}, 4096_GiB);
  std::puts(status ? "a full 4 TiB cache has checkpointed with a full journal"
                   : status.error().message.c_str());
  return status ? 0 : 1;
}
