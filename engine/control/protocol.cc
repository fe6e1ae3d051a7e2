#include "engine/control/protocol.h"

#include "engine/base/codec.h"

namespace bcache {
namespace {

// "bcc2". It changes with the messages' layout.
constexpr uint32_t kControlMagic = 0x32636362;

Error oversized_request() {
  return {EMSGSIZE, "the request is longer than " + std::to_string(kLongestMessage) + " bytes"};
}

bool decode_flag(Decoder& in) {
  const uint8_t flag = in.u8();
  return in.require(flag <= 1) && flag == 1;
}

}  // namespace

Result<ByteVector> encode_request(const ControlRequest& request) {
  ByteVector message;
  Encoder out(message);
  out.u32(kControlMagic);
  out.text(request.command);
  out.u32(request.arguments.size());
  for (const std::string& argument : request.arguments) out.text(argument);
  out.u8(request.volume ? 1 : 0);
  if (request.volume) out.text(*request.volume);
  out.u8(request.range ? 1 : 0);
  if (request.range) {
    out.u64(request.range->begin.value);
    out.u64(request.range->end.value);
  }
  out.u8(request.force ? 1 : 0);
  out.u32(request.input_length);
  if (message.size() > kLongestMessage) return oversized_request();
  return message;
}

Result<ControlRequest> parse_request(ConstBytes message) {
  if (message.size() > kLongestMessage) return oversized_request();
  Decoder in(message);
  in.require(in.u32() == kControlMagic);
  ControlRequest request{.command = in.text()};
  request.arguments.resize(in.count(sizeof(uint16_t)));
  for (std::string& argument : request.arguments) argument = in.text();
  if (decode_flag(in)) request.volume = in.text();
  if (decode_flag(in)) {
    request.range = ByteRange{ByteCount(in.u64()), ByteCount(in.u64())};
    in.require(request.range->begin <= request.range->end);
  }
  request.force = decode_flag(in);
  request.input_length = in.u32();
  in.require(request.input_length <= kLongestInput);
  if (!in.require(in.rest().empty())) return Error{EPROTO, "the request is malformed"};
  return request;
}

ByteVector encode_reply(const ControlReply& reply) {
  ByteVector message;
  Encoder out(message);
  out.u32(kControlMagic);
  out.u8(static_cast<uint8_t>(reply.kind));
  out.u64(reply.done.value);
  out.u64(reply.total.value);
  out.u16(static_cast<uint16_t>(reply.code));
  out.text(std::string_view(reply.text).substr(0, kLongestReplyText));
  return message;
}

Result<ControlReply> parse_reply(ConstBytes message) {
  Decoder in(message);
  in.require(in.u32() == kControlMagic);
  ControlReply reply{.kind = in.enumerator(ControlReply::Kind::kResult),
                     .done = ByteCount(in.u64()),
                     .total = ByteCount(in.u64()),
                     .code = in.u16(),
                     .text = in.text()};
  if (!in.require(in.rest().empty() && reply.text.size() <= kLongestReplyText)) {
    return Error{EPROTO, "the server's reply is malformed; is it of another release?"};
  }
  return reply;
}

}  // namespace bcache
