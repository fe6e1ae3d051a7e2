// A backing that has become larger than its volume.
#pragma once

#include "engine/backing/backing_link.h"
#include "engine/store/store.h"

namespace bcache {

// A short last sector was cached with zeroes for padding, where a backing without a journal now has
// data. `link` has the new size. Nothing else may use that sector meanwhile.
Status mend_last_sector(Store& store, BackingLink& link, ByteCount old_size);

// Gives an attached volume the size that its backing has now. `writes` is what clients' writes
// hold.
Status follow_growth(Store& store, BackingLink& link, RangeLocks& writes, bool is_journaled);

}  // namespace bcache
