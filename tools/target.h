// Reaching the cache that a command names: through its server, or directly if it has none.
#pragma once

#include "engine/control/protocol.h"
#include "engine/control/readings.h"
#include "engine/io/file_note_store.h"
#include "tools/invocation.h"

namespace bcache {

// A connection, or none if no process holds the cache. EBUSY if one does but cannot be reached.
Result<FileDescriptor> find_server(const Invocation& invocation);
// The same, but none is an error.
Result<FileDescriptor> require_server(const Invocation& invocation);

// One of the devices of the running server that has this process id.
Result<std::string> cache_of_process(uint64_t pid);

// The request that the command line spells out.
ControlRequest request_of(const Invocation& invocation);
// Has the server do it, under a progress meter, and prints its output.
Status ask_server(const FileDescriptor& server, const Invocation& invocation,
                  const ControlRequest& request);

// Passes `request` to the server, or else calls `offline`.
Status either_way(const Invocation& invocation, const ControlRequest& request,
                  const std::function<Status()>& offline);

// Takes no lock, so a server may start meanwhile, and writes nothing.
Result<CacheReport> report_offline(const Invocation& invocation);
Result<CacheReadings> read_offline(const Invocation& invocation);
CacheReadings readings_of_stopped(const CacheReport& report);
// What the label of a labelled backing says, for people. Nothing if `path` has none.
std::optional<std::string> describe_label(const std::string& path);
// The same for the header of a journaled backing.
std::optional<std::string> describe_journal(const std::string& path);

// Refuses half a mirror, unless --degraded was given.
Status require_whole_mirror(const Invocation& invocation, const CacheReadings& readings);

using CacheChange = std::function<Status(OpenCache&)>;

// Locks the cache, calls `change` if it is whole, saves the outcome, and then calls
// `afterwards`.
Status change_offline(const Invocation& invocation, const CacheChange& change,
                      const CacheChange& afterwards = {});

CacheReport report_stopped(CacheSet& cache);
// As `drain_commands`, each on an indented line.
std::string how_to_drain(const Invocation& invocation, CacheReport report);

}  // namespace bcache
