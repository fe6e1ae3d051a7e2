#include "filter/exports/loss_relay.h"

#include <utility>

#include "engine/io/backing.h"

namespace bcache {
namespace {

// Not an object with a destructor, which would keep this module from being unloaded.
thread_local int errno_in_relay = 0;

}  // namespace

void LossRelay::after_opening() {
  is_on_ = true;
  if (const int code = std::exchange(errno_in_relay, 0))
    inherited_ = Error{code, "writes may have been lost, which no repeated flush can mend"};
}

void LossRelay::before_closing() {
  if (!latest_) errno_in_relay = latest_.error().code;
}

Status LossRelay::after_flush(Status outcome) {
  if (!is_on_) return outcome;
  if (!inherited_) outcome = std::exchange(inherited_, {});
  // Nothing is lost by a flush that has only not ended yet, so that may well be repeated.
  latest_ = !outcome && outcome.error().code == kNoAnswer ? Status() : outcome;
  return outcome;
}

}  // namespace bcache
