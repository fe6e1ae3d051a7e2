#pragma once

#include <memory>
#include <optional>
#include <string>

#include "engine/base/progress.h"
#include "engine/base/result.h"
#include "engine/base/runtime.h"
#include "engine/base/settings.h"
#include "engine/io/backing.h"

namespace bcache {

class Volume;
struct OpenCache;

// What control commands need of the server that they run in. Called from several threads at once,
// none of them nbdkit's.
class ControlHost {
 public:
  enum class Use { kRead, kWrite };

  virtual ~ControlHost() = default;

  // The volume of that export name (empty for a single export), attached now if it was not, and
  // with a backing that takes writes if `use` asks for that. It must not be released while the
  // result is held. The error says why it is out of reach.
  virtual Result<std::shared_ptr<Volume>> volume(const std::string& name, Use use) = 0;

  // Of a single export's backing, even if that has never been attached.
  virtual BackingHealth health() { return {}; }

  virtual uint64_t clients() { return 0; }
  virtual bool is_stopping() { return false; }
  // Whether the backing is to be left alone unless a command asks for writes in so many words.
  virtual bool is_read_only() { return false; }
  // The bytes in the profiles of bcache-warm.
  virtual ByteCount profile_size() { return {}; }

  // For commands that change the devices. The host leaves their list alone while commands run.
  virtual OpenCache& cache() = 0;

  // Refuses a new cache device that overlaps what the plugin serves, or would not last as long.
  virtual Status check_new_device(const std::string& path) = 0;
  // Refuses a mode that the cache's devices cannot keep the promises of.
  virtual Status check_mode(Mode /*mode*/) { return {}; }

  // A stop has begun, and from now on is given up if it makes no progress.
  virtual Status expect_stop() = 0;
  // Ends the clients' connections, and takes no more.
  virtual void hang_up() = 0;
  // Asks the server to exit as on SIGTERM, and returns at once.
  virtual void shut_down() = 0;
  // Returns once it is sure that another server is about to take this one's place. `size` is a new
  // one for the plugin, or 0.
  virtual Status restart(ByteCount /*size*/, const Progress& /*progress*/) {
    return Error{ENOTSUP, "it is not nbdkit's"};
  }

  // Refuses snapshots where clients could not read them rightly.
  virtual Status check_snapshots() { return {}; }
  // Empty if clients have no way to connect.
  virtual std::string uri_of(const std::string& /*export_name*/) { return ""; }
};

}  // namespace bcache
