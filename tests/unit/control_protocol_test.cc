#include <gtest/gtest.h>

#include "engine/control/protocol.h"

namespace bcache {
namespace {

ControlRequest full_request() {
  return {"warm", {"a=b", "", std::string("\0\xff", 2)}, "disk\n1", ByteRange{4_KiB, 1_GiB}, true};
}

TEST(ControlProtocol, RequestsSurviveTheTrip) {
  for (const ControlRequest& request :
       {full_request(), ControlRequest{"gc"}, ControlRequest{"drain", {}, ""}}) {
    const auto parsed = parse_request(*encode_request(request));
    ASSERT_TRUE(parsed);
    EXPECT_TRUE(*parsed == request) << request.command;
  }
}

TEST(ControlProtocol, ARequestCutShortOrRunningOnIsRefused) {
  ByteVector message = *encode_request(full_request());
  for (size_t length = 0; length < message.size(); ++length) {
    EXPECT_FALSE(parse_request(ConstBytes(message).first(length))) << length;
  }
  message.push_back(0);
  EXPECT_FALSE(parse_request(message));
}

TEST(ControlProtocol, WhateverIsAcceptedHasOneEncoding) {
  const ByteVector good = *encode_request(full_request());
  for (size_t bit = 0; bit < 8 * good.size(); ++bit) {
    ByteVector message = good;
    message[bit / 8] ^= static_cast<uint8_t>(1U << (bit % 8));
    const auto parsed = parse_request(message);
    if (!parsed) continue;
    EXPECT_EQ(*encode_request(*parsed), message) << bit;
    const ByteRange range = parsed->range.value_or(ByteRange());
    EXPECT_LE(range.begin, range.end);
  }
}

TEST(ControlProtocol, BothEndsRefuseAnOversizedRequest) {
  EXPECT_EQ(encode_request({"set", {std::string(kLongestMessage, 'x')}}).error().code, EMSGSIZE);
  EXPECT_EQ(parse_request(ByteVector(kLongestMessage + 1)).error().code, EMSGSIZE);
}

TEST(ControlProtocol, RepliesSurviveTheTripAndAlwaysFit) {
  const ControlReply reply{ControlReply::Kind::kResult, 1_KiB, 2_GiB, ENOSPC, "no room"};
  EXPECT_TRUE(*parse_reply(encode_reply(reply)) == reply);
  const ByteVector longest = encode_reply({.text = std::string(1 << 20, 'x')});
  EXPECT_LE(longest.size(), kLongestMessage);
  EXPECT_EQ(parse_reply(longest)->text.size(), kLongestReplyText);
}

}  // namespace
}  // namespace bcache
