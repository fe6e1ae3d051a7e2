// Where the control socket is, and whom each end believes.
//
// It is in Linux's abstract namespace, named for the cache's device number or inode. So every
// spelling of the path finds it, it needs no directory that the server and the tool agree on and
// can both reach, and it dies with its server. Anyone may take any such name, so ours ends in a
// random part, and the tool looks through /proc/net/unix for names that begin right. Anyone may
// also connect, so both ends ask the kernel who the other is before they believe a byte.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "engine/base/bytes.h"
#include "engine/io/file.h"

namespace bcache {

// All sockets are non-blocking. `nonce` must be unguessable.
Result<FileDescriptor> listen_for_cache(const std::string& path, uint64_t nonce);

// Whether the peer of an accepted connection is root or this process's user.
bool may_command(const FileDescriptor& connection);

struct ServerSearch {
  FileDescriptor connection;  // False if there is no server to believe.
  // Something listens that is not taking connections, or is not root's, ours, or the user's who
  // owns or holds the cache.
  bool saw_stranger = false;
};

// Also finds a server that has the cache under another name: a file's loop device, or the reverse.
Result<ServerSearch> connect_to_server(const std::string& path);

// For listing the servers. Any name may be a pretender's.
std::vector<std::string> all_socket_names();
struct Listener {
  FileDescriptor connection;  // False if nothing takes connections there.
  bool is_trusted = false;    // It is root's or ours.
};
Listener connect_to_listener(const std::string& name);

// Whether any of poll's `events`, or a hang-up, came within `patience`. A signal ends the wait.
bool await_socket(const FileDescriptor& socket, short events, Duration patience);

// EAGAIN if there is no room.
Status send_message(const FileDescriptor& socket, ConstBytes message);

// Empty once the peer has hung up. An oversized message is cut to one byte over the limit.
Result<ByteVector> receive_message(const FileDescriptor& socket);

}  // namespace bcache
