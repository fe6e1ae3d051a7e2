// All that the engine needs of the layer below it: a way to open connections.
#pragma once

#include "engine/io/backing.h"

namespace bcache {

// How many calls the layer below takes at once, over all of a server's backings.
enum class ThreadModel {
  kOneConnection,  // And one call.
  kOneCall,
  kOneCallPerConnection,
  kParallel,
};

struct Connection {
  // Each request is one call, which may fail and may hang. Destroying it closes the connection. An
  // error's reason may say that the backing is busy, or refuses.
  std::shared_ptr<Backing> disk;
  bool is_writable = true;
  bool is_multi_conn = true;  // Others like it see its writes, and it sees theirs.
  bool has_fast_zero = true;
  bool has_cheap_siblings = false;  // Opening one more costs little, and disturbs none.
  std::string description;

  // Whether it and others like it may be used side by side.
  bool is_coherent() const { return is_multi_conn || !is_writable; }
};

struct Connector {
  // kUnreachable unless it is sure that trying again is no use. It may outlast its caller.
  std::function<Result<Connection>(bool read_only)> open;
  // A failure may mean a lost connection. An open file has none to lose.
  bool can_be_lost = true;
  // What finds its own way to the server, and so might find another. A script may do either.
  bool routes_connections = true;
  bool routes_requests = false;  // As over HTTP.
};

}  // namespace bcache
