#include "engine/channel/waiting_line.h"

#include <gtest/gtest.h>

#include <optional>

namespace bcache {
namespace {

using Place = WaitingLine::Place;

TEST(WaitingLineTest, ClientsGoFirstAndEachKindInOrderOfArrival) {
  WaitingLine line;
  std::array<std::optional<Place>, 4> places;
  for (size_t i = 0; i < places.size(); ++i) {
    places[i].emplace(line, i % 2 == 0 ? Urgency::kBackground : Urgency::kClient);
  }
  for (const size_t next : {1, 3, 0, 2}) {
    EXPECT_TRUE(places[next]->is_first());
    places[next].reset();
  }
  EXPECT_TRUE(line.empty());
}

TEST(WaitingLineTest, BusyClientsCannotStarveBackgroundWork) {
  WaitingLine line;
  std::optional<Place> background(std::in_place, line, Urgency::kBackground);
  const Place more_background(line, Urgency::kBackground);
  for (unsigned i = 0; i < WaitingLine::kClientsPerBackgroundTurn; ++i) {
    EXPECT_TRUE(Place(line, Urgency::kClient).is_first());
  }
  const Place client(line, Urgency::kClient);
  EXPECT_TRUE(background->is_first());
  background.reset();
  EXPECT_TRUE(client.is_first());
}

}  // namespace
}  // namespace bcache
