#include "engine/control/client.h"

#include <poll.h>

#include "engine/control/socket.h"

namespace bcache {
namespace {

constexpr Duration kClientTick = std::chrono::milliseconds(100);
// Counted in ticks, so that time for which this process was suspended is not held against it.
constexpr int64_t kTicksToAcknowledge = std::chrono::seconds(15) / kClientTick;

Error cancelled_by_client() { return {ECANCELED, "cancelled"}; }

Result<ControlReply> receive_reply(const FileDescriptor& connection) {
  const auto message = receive_message(connection);
  TRY(message);
  if (message->empty()) return Error{ECONNRESET, "the server went away before it had answered"};
  return parse_reply(*message);
}

// Stops when the server does not take it: that has given its reason, or will be found silent.
void send_input(const FileDescriptor& connection, std::string_view input) {
  while (!input.empty() && await_socket(connection, POLLOUT, kClientTick * kTicksToAcknowledge)) {
    const std::string_view part = input.substr(0, kLongestMessage);
    if (!send_message(connection, ByteVector(part.begin(), part.end()))) return;
    input.remove_prefix(part.size());
  }
}

}  // namespace

Result<std::string> call_server(const FileDescriptor& connection, ControlRequest request,
                                const Progress& progress, std::string_view input) {
  request.input_length = input.size();
  const auto message = encode_request(request);
  TRY(message);
  // A server that refuses us hangs up without reading; its reason is still to be read.
  send_message(connection, *message).ignore();
  send_input(connection, input);

  std::string output;
  std::optional<ControlReply> latest;
  for (int64_t ticks = 0; latest || ticks < kTicksToAcknowledge; ++ticks) {
    if (await_socket(connection, POLLIN, kClientTick)) {
      const auto reply = receive_reply(connection);
      TRY(reply);
      if (reply->kind == ControlReply::Kind::kResult) {
        if (reply->code != 0) return Error{reply->code, reply->text};
        return output;
      }
      output += reply->text;
      if (reply->kind == ControlReply::Kind::kProgress) latest = *reply;
    }
    if (progress && !progress(latest ? latest->done : 0_B, latest ? latest->total : 0_B)) {
      return cancelled_by_client();
    }
  }
  return Error{ETIMEDOUT, "the server does not answer; is its process suspended?"};
}

Status await_server_exit(const FileDescriptor& connection, const Progress& progress) {
  while (!await_socket(connection, POLLIN, kClientTick)) {
    if (progress && !progress(0_B, 0_B)) return cancelled_by_client();
  }
  return {};
}

}  // namespace bcache
