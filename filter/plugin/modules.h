// All that is known of nbdkit's plugins and filters, up to nbdkit 1.48: a row for each. nbdkit has
// no way to ask a module any of this.
#pragma once

#include <string_view>
#include <vector>

namespace bcache {

// What a parameter means for which disk is served.
//
// Caches keep digests that follow from the roles, and from kObserves and kKeepsContent. So a change
// to those makes the backings that it touches look changed.
enum class Role {
  kUnknown,  // It may choose the disk.
  // These choose it.
  kName,
  kPath,
  kSocket,
  kScript,
  kUrl,
  kArgument,  // Of a command: a path, or else unknown.
  // These belong to a filter that changes the content.
  kPart,          // Chooses a part of the disk.
  kNumberedPart,  // Likewise, and is a number or a size.
  kTransform,
  // These may hold credentials and names side by side.
  kHeader,
  kCookie,
  // These are harmless.
  kTuning,
  kTuningPath,
  kObserving,  // Of a filter that a drain is better off without.
  kPassword,   // In nbdkit's syntax: a text, +FILE, - or -FD.
  kSecret,
};

enum Trait : unsigned {
  // Of a filter.
  kObserves = 1U << 0,      // It only logs, limits or hinders requests.
  kKeepsContent = 1U << 1,  // Each offset has the same bytes above it as below.
  kResizes = 1U << 2,
  kOnlyChecks = 1U << 3,    // It passes each request on as it came, or fails it.
  kHoldsBack = 1U << 4,     // It may keep a request waiting for any time.
  kNeverAbove = 1U << 5,    // If it is refused below, it has to be left out.
  kNamesOffsets = 1U << 6,  // Its parameters are places on the disk that it sees.
  kRemembers = 1U << 19,    // What it has read outlasts its contexts.
  kKeepsWrites = 1U << 20,  // In its own memory or files, which end with the server.
  kUnpacks = 1U << 21,      // It reads and decompresses a whole block for any part of it.

  // Of a plugin.
  kOneDisk = 1U << 7,       // Every export name leads to the same storage.
  kGenerated = 1U << 8,     // It works its content out, the same for every export name.
  kInMemory = 1U << 9,      // No call can hang, and nothing outlasts the server.
  kServesFiles = 1U << 10,  // It does nothing but read and write the files that it is given.
  kAnonymous = 1U << 11,    // No parameter says which disk it serves.
  kRunsCode = 1U << 12,     // It runs the user's script, which gives the parameters their meaning.
  kHasCacheDirectory = 1U << 13,  // Under the name cache=.

  kSessionless = 1U << 14,   // Each request finds its own way to the server.
  kTrustsBodies = 1U << 15,  // It takes an error page for data, or aborts at one.
  kLocksExports = 1U << 16,  // One client at a time, unless it is given share=true.

  // Of either.
  kCostlyOpen = 1U << 17,   // A second context costs much, or disturbs the first.
  kLosesWrites = 1U << 18,  // Where it is refused, a drain through it would lose the data.
};

// Lists of words are separated by spaces. In `keys`, one that ends in * is a prefix.
//
// A *condition* is such a list, and holds if any of its words does: KEY if that parameter is given,
// KEY=VALUE if it has that value (for `true`, in any spelling), and * always.
struct ModuleFacts {
  struct Keys {
    Role role;
    std::string_view keys;
    bool is_private = false;  // Its value may be a secret, although its role does not say so.
  };
  struct Harm {
    std::string_view consequence;  // Of having it below the cache. Empty if there is none.
    std::string_view when = "*";
    std::string_view remedy = {};  // A parameter with which a drain through it is safe.
  };

  std::string_view name;
  unsigned traits = 0;
  // A key that is listed here as kUnknown is at least known to be no secret.
  std::vector<Keys> parameters = {};
  Harm harm = {};
  std::string_view needs_export_name = {};  // A condition.

  bool has(unsigned any_of) const { return (traits & any_of) != 0; }
  bool changes_content() const { return !has(kObserves | kKeepsContent); }
};

// Null for one that is not known.
const ModuleFacts* find_filter(std::string_view name);
const ModuleFacts* find_plugin(std::string_view name);
// The keys that mean the same to every plugin.
const ModuleFacts& any_plugin();

}  // namespace bcache
