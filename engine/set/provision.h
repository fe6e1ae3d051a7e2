// From the paths that a user gave to an open cache: creating, formatting, accepting, refusing.
// Two paths are a mirror. A refusal changes nothing, and leaves no new file behind.
#pragma once

#include "engine/io/aio_device.h"
#include "engine/set/cache_set.h"
#include "engine/store/formatter.h"

namespace bcache {

// A cache set with the devices under it.
struct OpenCache {
  std::vector<std::unique_ptr<AioDevice>> devices;
  std::unique_ptr<CacheSet> set;
};

struct NewCache {
  ByteCount size;  // Of each file to create; with 0, none is.
  FormatOptions format;
  // Asked before anything is created or formatted; an error refuses that. May be empty.
  std::function<Status()> approve;
};

// The devices at `paths` that hold a cache; at least one. Half a mirror may be missing, blank or
// garbled, and is left out with a notice. Anything else is refused, naming what is on it.
Result<std::vector<std::unique_ptr<AioDevice>>> open_cache_devices(
    Runtime& runtime, const std::vector<std::string>& paths, Access access);

// Opens the cache on those devices. With kExclusive it makes them private and signs them, and
// writes nothing else.
Result<OpenCache> open_cache(Runtime& runtime, NoteStore& notes,
                             const std::vector<std::string>& paths, Access access,
                             const Settings& settings);

// What a server does: formats the devices if all are blank or missing, then opens the cache.
// Whatever `wanted` states about size and geometry must be true of an existing cache.
Result<OpenCache> open_or_create_cache(Runtime& runtime, NoteStore& notes,
                                       const std::vector<std::string>& paths,
                                       const NewCache& wanted, const Settings& settings,
                                       OutdatedHalf outdated_half = OutdatedHalf::kRefuse);

// Makes an empty cache. Without `force` it replaces only blank devices, or a cache that holds
// nothing but clean data, and refuses the rest with EEXIST. With it, other signatures are wiped.
Status create_cache(Runtime& runtime, NoteStore& notes, const std::vector<std::string>& paths,
                    const NewCache& wanted, bool force);

// EEXIST, naming what it holds, unless `device` is blank.
Status require_blank(AioDevice& device);

// Hands over the device at `path`, locked, to be made into something new. One that is not blank
// needs `force`, and has its signatures wiped first. A missing file is created with `size`, and
// removed again if `use` fails.
Status overwrite_device(const std::string& path, ByteCount size, bool force,
                        const std::function<Status(std::unique_ptr<AioDevice>)>& use);

// Each device's address, as the engine takes them.
std::vector<Device*> addresses_of(const std::vector<std::unique_ptr<AioDevice>>& devices);

// Makes a file its owner's alone, unless only a group has access that was chosen by chgrp or an
// ACL. Returns what to tell the user.
std::optional<std::string> make_private(const AioDevice& device);

}  // namespace bcache
