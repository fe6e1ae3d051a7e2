// Getting the news of lost writes past the retry filter.
//
// A loss is reported to one flush. When that fails, the retry filter closes our connection, opens
// another on the same thread and flushes again, which would tell the client that all is well. So
// such a repeated flush fails too, until the filter gives up and the client hears of it. The
// client's own next request comes on a connection that is already open, and so is told apart.
#pragma once

#include "engine/base/result.h"

namespace bcache {

// One connection's part in that. The retry filter sends one request at a time.
class LossRelay {
 public:
  // On the thread that opens or closes the connection. Without the first, this does nothing.
  void after_opening();
  void before_closing();

  // Returns what to answer to a flush that has had `outcome`.
  Status after_flush(Status outcome);
  void after_other_request() {
    if (is_on_) inherited_ = latest_ = {};
  }

 private:
  bool is_on_ = false;
  Status inherited_;  // For the first request, if that is a flush.
  Status latest_;     // Of the last request, if that was one.
};

}  // namespace bcache
