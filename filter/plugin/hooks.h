// Standing in for a client's connection during the cache's own calls into the plugin.
//
// nbdkit ties a plugin's export name, its errors and its strings to a client's connection and to
// that client's threads. The cache's calls have neither, since they must outlast clients and be
// given up on. nbdkit has no other way to supply these, so the other modules' imports of those few
// functions are pointed here. Outside a PluginCall they lead to nbdkit as before. In the same
// way, the curl plugin's responses are seen, of which it passes on only the body.
#pragma once

#include <list>

#include "engine/base/result.h"
#include "engine/control/settings_table.h"
#include "filter/plugin/plugin_profile.h"
#include "filter/process/log.h"

namespace bcache {

// Once all modules are loaded, and before any thread is made.
Status install_hooks(const PluginProfile& profile, HttpValidator validator);

// While one exists, it answers for this thread's calls.
struct PluginCall {
  PluginCall(const std::string& name, LogBudget& budget);
  PluginCall(const PluginCall&) = delete;
  PluginCall& operator=(const PluginCall&) = delete;
  ~PluginCall();

  const std::string& export_name;
  LogBudget& log;
  std::list<std::string>* strings = nullptr;  // For what the plugin interns as it is opened.
  bool is_read = false;
  ByteCount length;           // Of the plugin's read; zero if a filter below may have changed it.
  ByteCount size;             // Of the disk.
  bool ignores_time = false;  // The server's Last-Modified is just the time of day.

  // What the plugin has said.
  int error = 0;
  std::string messages;
  bool is_logged = false;
  // Of its HTTP responses: the last one's status, and the successful ones' validators, as in
  // BackingInfo.
  long http_status = 0;
  std::vector<uint64_t> validators;
  bool is_modified_now = false;
  ByteCount file_size;  // By the last response to a request for a range; else zero.
};

}  // namespace bcache
