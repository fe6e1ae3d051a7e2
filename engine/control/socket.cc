#include "engine/control/socket.h"

#include <fmt/core.h>
#include <poll.h>
#include <sys/socket.h>
#include <sys/un.h>

#include <cstdlib>
#include <set>

#include "engine/control/protocol.h"
#include "engine/io/holder.h"
#include "engine/io/storage.h"

namespace bcache {
namespace {

constexpr size_t kNonceDigits = 16;
constexpr std::string_view kDeviceSocket = "nbdkit-bcache/device-";

FileDescriptor new_socket() {
  return FileDescriptor(socket(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
}

std::string socket_name_prefix(const struct stat& cache) {
  if (S_ISBLK(cache.st_mode)) return fmt::format("{}{:x}/", kDeviceSocket, cache.st_rdev);
  return fmt::format("nbdkit-bcache/file-{:x}-{:x}/", cache.st_dev, cache.st_ino);
}

// Calls bind or connect.
bool use_address(decltype(connect) call, const FileDescriptor& socket, const std::string& name) {
  sockaddr_un address{};
  address.sun_family = AF_UNIX;
  const size_t length = name.copy(&address.sun_path[1], sizeof address.sun_path - 1);
  return call(socket.get(), reinterpret_cast<const sockaddr*>(&address),
              static_cast<socklen_t>(offsetof(sockaddr_un, sun_path) + 1 + length)) == 0;
}

// The prefixes that a server of this cache may have, whichever of its names that server was given.
std::set<std::string> socket_prefixes(const std::string& table, const std::string& path,
                                      const struct stat& cache) {
  std::set<std::string> prefixes = {socket_name_prefix(cache)};
  const std::optional<Storage> storage = Storage::of(path);
  if (!storage) return prefixes;
  if (!storage->range.begin) prefixes.insert(socket_name_prefix(storage->base));
  const std::string mark = fmt::format("@{}", kDeviceSocket);
  for (size_t at = table.find(mark); at != std::string::npos; at = table.find(mark, at + 1)) {
    struct stat device {};
    device.st_mode = S_IFBLK;
    device.st_rdev = std::strtoull(&table[at + mark.size()], nullptr, 16);
    if (storage->has_same_start(Storage::of_block_device(device.st_rdev))) {
      prefixes.insert(socket_name_prefix(device));
    }
  }
  return prefixes;
}

std::set<std::string> socket_names(const std::string& path, const struct stat& cache) {
  const std::string table = read_kernel_file("/proc/net/unix");
  std::set<std::string> names;
  for (const std::string& prefix : socket_prefixes(table, path, cache)) {
    const std::string mark = "@" + prefix;
    for (size_t at = table.find(mark); at != std::string::npos; at = table.find(mark, at + 1)) {
      names.insert(table.substr(at + 1, prefix.size() + kNonceDigits));
    }
  }
  return names;
}

// Who connected, or who began to listen: for a server, that is before `nbdkit -u` takes effect.
std::optional<uid_t> peer_user(const FileDescriptor& socket) {
  ucred peer{};
  socklen_t length = sizeof peer;
  if (getsockopt(socket.get(), SOL_SOCKET, SO_PEERCRED, &peer, &length) != 0) return std::nullopt;
  return peer.uid;
}

bool is_root_or_us(uid_t user) { return user == 0 || user == geteuid(); }

bool holds_cache(uid_t user, const std::string& path) {
  const std::optional<Holder> holder = find_holder(path);
  struct stat process {};
  return holder && stat(fmt::format("/proc/{}", holder->pid).c_str(), &process) == 0 &&
         process.st_uid == user;
}

}  // namespace

Result<FileDescriptor> listen_for_cache(const std::string& path, uint64_t nonce) {
  struct stat cache {};
  if (stat(path.c_str(), &cache) != 0) return file_error("examining", path);
  const std::string name = fmt::format("{}{:0{}x}", socket_name_prefix(cache), nonce, kNonceDigits);
  FileDescriptor listener = new_socket();
  if (!listener || !use_address(bind, listener, name) || listen(listener.get(), SOMAXCONN) != 0) {
    return file_error("making the control socket for", path);
  }
  return listener;
}

bool may_command(const FileDescriptor& connection) {
  const std::optional<uid_t> user = peer_user(connection);
  return user && is_root_or_us(*user);
}

Result<ServerSearch> connect_to_server(const std::string& path) {
  struct stat cache {};
  if (stat(path.c_str(), &cache) != 0) return file_error("looking for the cache", path);
  ServerSearch search;
  for (const std::string& name : socket_names(path, cache)) {
    FileDescriptor connection = new_socket();
    if (!connection) return file_error("looking for the server of", path);
    const std::optional<uid_t> user =
        use_address(connect, connection, name) ? peer_user(connection) : std::nullopt;
    // The cache's owner could as well put lies in the cache itself.
    if (user && (is_root_or_us(*user) || *user == cache.st_uid || holds_cache(*user, path))) {
      return ServerSearch{.connection = std::move(connection)};
    }
    search.saw_stranger = true;
  }
  return search;
}

std::vector<std::string> all_socket_names() {
  const std::string table = read_kernel_file("/proc/net/unix");
  std::set<std::string> names;
  constexpr std::string_view kMark = " @nbdkit-bcache/";
  for (size_t at = table.find(kMark); at != std::string::npos; at = table.find(kMark, at + 1))
    names.insert(table.substr(at + 2, table.find('\n', at) - (at + 2)));
  return {names.begin(), names.end()};
}

Listener connect_to_listener(const std::string& name) {
  FileDescriptor connection = new_socket();
  const std::optional<uid_t> user =
      connection && use_address(connect, connection, name) ? peer_user(connection) : std::nullopt;
  return user ? Listener{std::move(connection), is_root_or_us(*user)} : Listener();
}

bool await_socket(const FileDescriptor& socket, short events, Duration patience) {
  pollfd watched{.fd = socket.get(), .events = events, .revents = 0};
  const auto milliseconds = std::chrono::ceil<std::chrono::milliseconds>(patience);
  return poll(&watched, 1, static_cast<int>(milliseconds.count())) > 0;
}

Status send_message(const FileDescriptor& socket, ConstBytes message) {
  if (send(socket.get(), message.data(), message.size(), MSG_NOSIGNAL) >= 0) return {};
  return Error::from_errno(errno, "writing to the control socket");
}

Result<ByteVector> receive_message(const FileDescriptor& socket) {
  ByteVector message(kLongestMessage + 1);
  ssize_t length = recv(socket.get(), message.data(), message.size(), 0);
  // A peer that closes with our message unread causes one reset, ahead of what it last said.
  if (length < 0 && errno == ECONNRESET) {
    length = recv(socket.get(), message.data(), message.size(), 0);
  }
  if (length < 0) return Error::from_errno(errno, "reading from the control socket");
  message.resize(static_cast<size_t>(length));
  return message;
}

}  // namespace bcache
