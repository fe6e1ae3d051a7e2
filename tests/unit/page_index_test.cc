#include "engine/buckets/page_index.h"

#include <gtest/gtest.h>

#include <map>

#include "tests/support/random.h"

namespace bcache {
namespace {

TEST(PageIndex, AgreesWithAMapAsItGrowsAndShrinks) {
  constexpr uint64_t kKeys = 2000;
  sim::Random random(1);
  PageIndex index;
  std::map<uint64_t, uint32_t> model;
  for (uint32_t step = 0; step < 100'000; ++step) {
    const bool growing = step / 20'000 % 2 == 0;
    const uint64_t key = 1 + random.below(kKeys);
    index.fit(model.size() + 1);
    const PageIndex::Entry* found = index.find(key);
    ASSERT_EQ(found != nullptr, model.contains(key));
    if (found != nullptr) {
      ASSERT_EQ(found->checksum, model[key]);
      if (growing && !random.one_in(4)) continue;
      index.erase(key);
      model.erase(key);
    } else if (growing) {
      index.insert({key, step});
      model[key] = step;
    }
  }
}

}  // namespace
}  // namespace bcache
