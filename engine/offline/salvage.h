// Copying dirty data out of a cache that no server holds, however damaged.
#pragma once

#include "engine/io/backing.h"
#include "engine/offline/survey.h"

namespace bcache {

struct SalvageDestination {
  std::shared_ptr<Backing> backing;
  bool is_blank = false;
};

struct SalvageRequest {
  std::optional<std::string> volume;  // May be left out if there is only one.
  // Given the volume's size. Only its dirty ranges are written, so the backing or a copy of it
  // ends up complete, but for what is lost. If it has the volume's label, they go behind that.
  std::function<Result<SalvageDestination>(ByteCount size)> open_target;
  Progress progress;
  bool force = false;  // Accepts a target that is larger, or that holds another disk's data.
};

struct SalvageReport {
  ByteCount written;
  std::vector<LostRange> lost;
  // Damage that may have cost writes which `lost` cannot list.
  std::vector<std::string> unlocated_losses;
};

// Writes nothing to the cache. The target is flushed.
Result<SalvageReport> salvage_cache(Runtime& runtime, NoteStore& notes,
                                    const std::vector<Device*>& devices,
                                    const SalvageRequest& request);

}  // namespace bcache
