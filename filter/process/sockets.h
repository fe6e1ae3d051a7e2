// nbdkit's own sockets, of which it tells a filter nothing.
//
// Once it has been told to stop, nbdkit answers requests with an error, which a client passes on to
// its guest. A connection that just ends is opened again. So the connections are ended first.
#pragma once

#include <set>
#include <vector>

#include "engine/io/file.h"

namespace bcache {

// Thread-safe, once `find_listeners` has been called.
class NbdSockets {
 public:
  // When the filter is loaded, and so before any module can have begun to listen.
  NbdSockets();
  // After the modules have, and before nbdkit does.
  void note_those_of_modules();
  // After nbdkit has. False if it has none, as under -s.
  bool find_listeners();

  // Copies, which go on listening after `hang_up`.
  std::vector<FileDescriptor> copy_listeners() const;
  // Has nbdkit take no more clients, and ends the connections of those that it has.
  void hang_up() const;
  // By which a client on this host reaches an export; empty if there is no such way.
  std::string uri_of(const std::string& export_name, bool needs_tls) const;
  // The socket that `-U -` has made, which only the nbdkit that made it would remove.
  void remove_temporary() const;

 private:
  std::set<int> listeners_;  // At first, those that were passed to nbdkit.
  std::set<int> of_modules_;
  std::vector<std::string> addresses_;  // Of the listeners, as getsockname gives them.
  struct stat standard_input_ {};
};

}  // namespace bcache
