// What bcachectl and a server say to each other. The socket keeps message boundaries.
//
// A connection carries one request, and then any input that it announces, in messages of raw
// bytes. The server answers with progress, which also acknowledges the request, then any output,
// then one result. The parsers are pure, and safe on any input.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "engine/base/bytes.h"
#include "engine/base/result.h"

namespace bcache {

inline constexpr size_t kLongestMessage = 32768;
// What fits in a message beside the other fields.
inline constexpr size_t kLongestReplyText = kLongestMessage - 64;

inline constexpr size_t kLongestInput = 16 << 20;

struct ControlRequest {
  std::string command;
  std::vector<std::string> arguments = {};
  std::optional<std::string> volume = {};  // An export name.
  std::optional<ByteRange> range = {};
  bool force = false;
  size_t input_length = 0;  // The server takes the input as one more argument.

  bool operator==(const ControlRequest&) const = default;
};

struct ControlReply {
  enum class Kind : uint8_t { kProgress, kOutput, kResult };

  Kind kind = Kind::kProgress;
  ByteCount done = {};
  ByteCount total = {};
  int code = 0;           // A result's errno; 0 is success.
  std::string text = {};  // Output, or a failure's message.

  bool operator==(const ControlReply&) const = default;
};

// EMSGSIZE if it does not fit in a message.
Result<ByteVector> encode_request(const ControlRequest& request);
Result<ControlRequest> parse_request(ConstBytes message);

// Text beyond kLongestReplyText is cut off.
ByteVector encode_reply(const ControlReply& reply);
Result<ControlReply> parse_reply(ConstBytes message);

}  // namespace bcache
