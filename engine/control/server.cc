#include "engine/control/server.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/socket.h>

#include <list>
#include <thread>

#include "engine/control/commands.h"
#include "engine/control/socket.h"

namespace bcache {
namespace {

using namespace std::chrono_literals;

// How long a client may take to send its request, or to make room for a reply.
constexpr Duration kClientPatience = 5s;
constexpr Duration kProgressInterval = 100ms;
constexpr int kListenerTickMs = 1000;
// Beyond this many clients that have yet to speak, the oldest is turned away.
constexpr size_t kMostSilentClients = 32;
constexpr size_t kMostCommands = 64;

ControlReply failure_reply(const Error& error) {
  return {.kind = ControlReply::Kind::kResult,
          .code = error.code != 0 ? error.code : EIO,
          .text = error.message};
}

void turn_away(const FileDescriptor& connection, const Error& why) {
  // It may have gone, and is owed nothing more.
  send_message(connection, encode_reply(failure_reply(why))).ignore();
}

// One command, from its request to its result, on a thread of its own.
class Conversation {
 public:
  using Handler = std::function<Result<std::string>(const ControlRequest&, const Progress&)>;

  Conversation(Runtime& runtime, Handler handler, const std::atomic<bool>& stopping,
               FileDescriptor connection)
      : runtime_(runtime),
        handler_(std::move(handler)),
        stopping_(stopping),
        connection_(std::move(connection)) {}

  // False if there is no thread for it.
  bool begin(const ControlRequest& request) {
    thread_ = runtime_.spawn("bcache-command", [this, request] { carry_out(request); });
    return thread_ != nullptr;
  }
  void carry_out(const ControlRequest& request) {
    try {
      converse(request);
    } catch (const std::exception& failure) {
      turn_away(connection_, {ENOMEM, failure.what()});
    }
    connection_ = {};
    over_ = true;
  }
  bool is_over() const { return over_; }

 private:
  void converse(ControlRequest request) {
    if (!report_progress(0_B, 0_B)) return;
    if (const Status received = receive_input(request); !received)
      return turn_away(connection_, received.error());
    const auto output = handler_(
        request, [this](ByteCount done, ByteCount total) { return report_progress(done, total); });
    // These wait for a hang-up as the sign that this server has gone, so never close it.
    if (request.command == "stop" ? stopping_.load() : request.command == "restart" && output)
      fcntl(connection_.get(), F_DUPFD_CLOEXEC, 0);
    if (!output) {
      const bool cut_short = stopping_ && output.error().code == ECANCELED;
      say(failure_reply(cut_short ? Error{ESHUTDOWN, "the server stopped before it was done"}
                                  : output.error()));
      return;
    }
    for (size_t at = 0; at < output->size(); at += kLongestReplyText) {
      const std::string part = output->substr(at, kLongestReplyText);
      if (!say({.kind = ControlReply::Kind::kOutput, .text = part})) return;
    }
    say({.kind = ControlReply::Kind::kResult});
  }

  Status receive_input(ControlRequest& request) {
    if (request.input_length == 0) return {};
    std::string& input = request.arguments.emplace_back();
    while (input.size() < request.input_length) {
      if (!await_socket(connection_, POLLIN, kClientPatience))
        return Error{ETIMEDOUT, "the request's input did not come in time"};
      const Result<ByteVector> part = receive_message(connection_);
      TRY(part);
      if (part->empty()) return Error{ECONNRESET, "the request's input is incomplete"};
      input.append(part->begin(), part->end());
    }
    return {};
  }

  // Never waits for the client. The socket stops being writable well before it is full, so the
  // result finds room even if the client is suspended.
  bool report_progress(ByteCount done, ByteCount total) {
    if (const TimePoint now = runtime_.now(); now >= next_progress_) {
      next_progress_ = now + kProgressInterval;
      if (await_socket(connection_, POLLOUT, 0s)) say({.done = done, .total = total});
    }
    const bool hung_up = await_socket(connection_, 0, 0s);
    return !hung_up && !stopping_;
  }

  bool say(const ControlReply& reply) {
    const ByteVector message = encode_reply(reply);
    const Status sent = send_message(connection_, message);
    if (sent || sent.error().code != EAGAIN) return static_cast<bool>(sent);
    return await_socket(connection_, POLLOUT, kClientPatience) &&
           send_message(connection_, message);
  }

  Runtime& runtime_;
  const Handler handler_;
  const std::atomic<bool>& stopping_;
  FileDescriptor connection_;
  TimePoint next_progress_;
  std::atomic<bool> over_ = false;
  std::unique_ptr<Thread> thread_;
};

// One thread accepts clients and reads their requests, and never waits for any one of them.
class SocketServer final : public ControlServer {
 public:
  SocketServer(Runtime& runtime, CacheSet& cache, ControlHost& host,
               const Configuration& configuration, std::vector<FileDescriptor> listeners,
               FileDescriptor alarm)
      : runtime_(runtime),
        commands_(runtime, cache, host, configuration),
        listeners_(std::move(listeners)),
        alarm_(std::move(alarm)) {}
  ~SocketServer() override { stop(); }

  void start() override {
    thread_ = runtime_.spawn("bcache-control", [this] {
      while (!stopping_) {
        try {
          serve_once();
        } catch (const std::exception& failure) {
          runtime_.log(Severity::kError, std::string("control socket: ") + failure.what());
          std::this_thread::sleep_for(kProgressInterval);
        }
      }
    });
    if (!thread_) runtime_.log(Severity::kError, "no thread can be had for bcachectl's commands");
  }

  void stop() override {
    if (!thread_) return;
    stopping_ = true;
    eventfd_write(alarm_.get(), 1);
    thread_.reset();
    conversations_.clear();
    adopt_listeners();
    // Closing is not enough: under --run, nbdkit's parent process has them open too.
    for (const FileDescriptor& listener : listeners_) {
      shutdown(listener.get(), SHUT_RDWR);
      while (accept_client(listener)) continue;
    }
    silent_.clear();
  }

 private:
  struct SilentClient {
    FileDescriptor connection;
    TimePoint deadline;
  };

  // On a conversation's thread.
  Result<std::string> run(const ControlRequest& request, const Progress& progress) {
    auto output = commands_.run(request, progress);
    if (!output || request.command != "mirror add") return output;
    auto listener = listen_for_cache(request.arguments.front(), runtime_.random());
    TRY(listener);
    const Lock lock(mutex_);
    new_listeners_.push_back(std::move(*listener));
    eventfd_write(alarm_.get(), 1);
    return output;
  }

  void adopt_listeners() {
    eventfd_t alarms = 0;
    eventfd_read(alarm_.get(), &alarms);
    const Lock lock(mutex_);
    for (FileDescriptor& listener : new_listeners_) listeners_.push_back(std::move(listener));
    new_listeners_.clear();
  }

  void serve_once() {
    commands_.keep_history();
    await_activity();
    adopt_listeners();
    conversations_.remove_if([](const auto& conversation) { return conversation->is_over(); });
    for (const FileDescriptor& listener : listeners_) accept_client(listener);
    silent_.remove_if([this](SilentClient& client) { return hear(client); });
    while (silent_.size() > kMostSilentClients) {
      turn_away(silent_.front().connection, {EAGAIN, "too many clients are connecting"});
      silent_.pop_front();
    }
  }

  void await_activity() {
    std::vector<pollfd> watched = {{alarm_.get(), POLLIN, 0}};
    for (const FileDescriptor& listener : listeners_)
      watched.push_back({listener.get(), POLLIN, 0});
    for (const auto& client : silent_) watched.push_back({client.connection.get(), POLLIN, 0});
    poll(watched.data(), watched.size(), kListenerTickMs);
  }

  // False if nobody was waiting.
  bool accept_client(const FileDescriptor& listener) {
    FileDescriptor connection(
        accept4(listener.get(), nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC));
    if (!connection) {
      // Out of descriptors, the listener stays readable; do not spin on it.
      if (errno != EAGAIN && !stopping_) std::this_thread::sleep_for(kProgressInterval);
      return false;
    }
    if (may_command(connection)) {
      silent_.push_back({std::move(connection), runtime_.now() + kClientPatience});
    } else {
      turn_away(connection, {EACCES,
                             "permission denied: only root and the user that the server "
                             "runs as may control it"});
    }
    return true;
  }

  // True if the client needs no more watching.
  bool hear(SilentClient& client) {
    if (!await_socket(client.connection, POLLIN, 0s)) {
      if (runtime_.now() < client.deadline) return false;
      turn_away(client.connection, {ETIMEDOUT, "no request came in time"});
      return true;
    }
    const auto message = receive_message(client.connection);
    const auto request = message ? parse_request(*message) : message.error();
    if (!request) {
      turn_away(client.connection, request.error());
    } else if (conversations_.size() >= kMostCommands) {
      turn_away(client.connection, {EAGAIN, "too many commands are under way; try again"});
    } else {
      auto conversation =
          std::make_unique<Conversation>(runtime_, std::bind_front(&SocketServer::run, this),
                                         stopping_, std::move(client.connection));
      // At the task limit, commands take turns on this thread.
      if (!conversation->begin(*request)) conversation->carry_out(*request);
      conversations_.push_back(std::move(conversation));
    }
    return true;
  }

  Runtime& runtime_;
  Commands commands_;
  std::vector<FileDescriptor> listeners_;
  Mutex mutex_;
  std::vector<FileDescriptor> new_listeners_;  // Under mutex_.
  const FileDescriptor alarm_;
  std::atomic<bool> stopping_ = false;
  std::list<SilentClient> silent_;
  std::list<std::unique_ptr<Conversation>> conversations_;
  std::unique_ptr<Thread> thread_;
};

}  // namespace

Result<std::unique_ptr<ControlServer>> ControlServer::bind(
    Runtime& runtime, CacheSet& cache, ControlHost& host, const Configuration& configuration,
    const std::vector<std::string>& device_paths) {
  std::vector<FileDescriptor> listeners;
  for (const std::string& path : device_paths) {
    auto listener = listen_for_cache(path, runtime.random());
    TRY(listener);
    listeners.push_back(std::move(*listener));
  }
  FileDescriptor alarm(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK));
  if (!alarm) return Error::from_errno(errno, "making the control socket");
  return std::unique_ptr<ControlServer>(std::make_unique<SocketServer>(
      runtime, cache, host, configuration, std::move(listeners), std::move(alarm)));
}

}  // namespace bcache
