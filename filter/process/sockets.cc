#include "filter/process/sockets.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <fnmatch.h>
#include <netdb.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <sys/un.h>
// This needs the one before.
#include <linux/vm_sockets.h>

#include <cstring>
#include <filesystem>

namespace bcache {
namespace {

std::vector<int> open_descriptors() {
  std::vector<int> numbers;
  std::error_code none;
  for (const auto& entry : std::filesystem::directory_iterator("/proc/self/fd", none))
    numbers.push_back(std::stoi(entry.path().filename()));
  return numbers;
}

int socket_option(int socket, int name) {
  int value = 0;
  socklen_t length = sizeof value;
  return getsockopt(socket, SOL_SOCKET, name, &value, &length) == 0 ? value : 0;
}

// nbdkit has each of its own closed on exec. Any other was left open by whoever started it.
std::set<int> listening_sockets() {
  std::set<int> found;
  for (const int number : open_descriptors()) {
    if (socket_option(number, SO_ACCEPTCONN) != 0 &&
        socket_option(number, SO_TYPE) == SOCK_STREAM && (fcntl(number, F_GETFD) & FD_CLOEXEC) != 0)
      found.insert(number);
  }
  return found;
}

std::string local_address(int socket) {
  sockaddr_storage address{};
  socklen_t length = sizeof address;
  if (getsockname(socket, reinterpret_cast<sockaddr*>(&address), &length) != 0) return "";
  return {reinterpret_cast<const char*>(&address), length};
}

template <typename Address>
Address as(const std::string& bytes) {
  Address address{};
  std::memcpy(&address, bytes.data(), std::min(bytes.size(), sizeof address));
  return address;
}

// What a connection's address has in common with its listener's, which may be a wildcard.
std::string port_or_path(const std::string& address) {
  const int family = as<sockaddr>(address).sa_family;
  if (family == AF_VSOCK) return address.substr(0, offsetof(sockaddr_vm, svm_cid));
  const bool is_ip = family == AF_INET || family == AF_INET6;
  return is_ip ? address.substr(0, offsetof(sockaddr_in, sin_addr)) : address;
}

std::string unix_path(const std::string& address) {
  if (as<sockaddr>(address).sa_family != AF_UNIX) return "";
  const std::string path = address.substr(offsetof(sockaddr_un, sun_path));
  return path.substr(0, path.find('\0'));
}

std::string percent_encoded(std::string_view text) {
  std::string out;
  for (const unsigned char byte : text) {
    const bool is_plain =
        (byte < 0x80 && std::isalnum(byte) != 0) ||
        std::string_view("-._~/@").find(static_cast<char>(byte)) != std::string_view::npos;
    out += is_plain ? std::string(1, static_cast<char>(byte)) : fmt::format("%{:02X}", byte);
  }
  return out;
}

}  // namespace

NbdSockets::NbdSockets() : listeners_(listening_sockets()) {
  fstat(STDIN_FILENO, &standard_input_);
}

void NbdSockets::note_those_of_modules() {
  of_modules_ = listening_sockets();
  for (const int passed : listeners_) of_modules_.erase(passed);
}

bool NbdSockets::find_listeners() {
  listeners_ = listening_sockets();
  for (const int foreign : of_modules_) listeners_.erase(foreign);
  addresses_.clear();
  for (const int listener : listeners_) addresses_.push_back(local_address(listener));
  return !listeners_.empty();
}

std::vector<FileDescriptor> NbdSockets::copy_listeners() const {
  std::vector<FileDescriptor> copies;
  for (const int listener : listeners_) copies.emplace_back(fcntl(listener, F_DUPFD_CLOEXEC, 0));
  return copies;
}

void NbdSockets::hang_up() const {
  // nbdkit goes on polling these numbers, so they get something that is never ready.
  const FileDescriptor silent(eventfd(0, EFD_CLOEXEC));
  for (const int listener : listeners_) {
    // If another filter has stopped nbdkit, the number may be something else's by now.
    if (socket_option(listener, SO_ACCEPTCONN) != 0) dup3(silent.get(), listener, O_CLOEXEC);
  }

  for (const int number : open_descriptors()) {
    if (socket_option(number, SO_TYPE) != SOCK_STREAM) continue;
    // A copy, since its own thread may close it and another reuse the number.
    const FileDescriptor socket(fcntl(number, F_DUPFD_CLOEXEC, 0));
    const std::string own = port_or_path(local_address(socket.get()));
    struct stat facts {};
    const bool is_clients = listeners_.empty()
                                ? fstat(socket.get(), &facts) == 0 &&
                                      facts.st_ino == standard_input_.st_ino &&
                                      facts.st_dev == standard_input_.st_dev
                                : std::ranges::count(addresses_, own, port_or_path) != 0;
    if (is_clients && socket_option(socket.get(), SO_ACCEPTCONN) == 0)
      shutdown(socket.get(), SHUT_RDWR);
  }
}

std::string NbdSockets::uri_of(const std::string& export_name, bool needs_tls) const {
  if (addresses_.empty()) return "";
  const std::string& address = addresses_.front();
  const std::string scheme = needs_tls ? "nbds" : "nbd";
  const std::string path = "/" + percent_encoded(export_name);
  if (const std::string socket = unix_path(address); !socket.empty())
    return fmt::format("{}+unix://{}?socket={}", scheme, path, percent_encoded(socket));
  if (const auto vsock = as<sockaddr_vm>(address); vsock.svm_family == AF_VSOCK)
    return fmt::format("{}+vsock://1:{}{}", scheme, vsock.svm_port, path);

  const auto ip = as<sockaddr_storage>(address);
  std::array<char, NI_MAXHOST> host{};
  std::array<char, NI_MAXSERV> port{};
  if (getnameinfo(reinterpret_cast<const sockaddr*>(&ip), sizeof ip, host.data(), host.size(),
                  port.data(), port.size(), NI_NUMERICHOST | NI_NUMERICSERV) != 0)
    return "";
  std::string name = host.data();
  if (name == "0.0.0.0" || name == "::") name = "localhost";
  if (name.find(':') != std::string::npos) name = "[" + name + "]";
  return fmt::format("{}://{}:{}{}", scheme, name, port.data(), path);
}

void NbdSockets::remove_temporary() const {
  const std::filesystem::path path = addresses_.empty() ? "" : unix_path(addresses_.front());
  if (fnmatch("/tmp/nbdkit\?\?\?\?\?\?/socket", path.c_str(), FNM_PATHNAME) == 0 &&
      unlink(path.c_str()) == 0)
    rmdir(path.parent_path().c_str());
}

}  // namespace bcache
