#include "filter/offline_clients.h"

namespace bcache {
namespace {

// The retry filter connects anew, on the same thread, and its client knows nothing of that. This is
// the content that the thread's client has been served offline, or 0.
thread_local uint64_t content_served_offline = 0;

}  // namespace

void OfflineClients::log(Severity severity, const std::string& message) const {
  site_.plugin.runtime().log(severity, message);
}

Status OfflineClients::check_not_stale() const {
  const std::shared_ptr<Volume> volume = site_.cache.find("");
  const bool has_changed =
      content_served_offline != content_ || (volume && volume->sentry().changes_found() != 0);
  const bool is_stale = content_served_offline != 0 && has_changed;
  return is_stale ? stale_client() : Status();
}

bool OfflineClients::admit(Connection& connection, bool read_only, const Error& cause) {
  if (!check_not_stale() || (!service_ && !begin_service(cause))) return false;
  ++clients_;
  connection.offline = service_;
  const PluginProfile& profile = site_.plugin.profile();
  connection.abilities = {.write = !read_only && service_->allow_writes(),
                          .fast_zero = false,
                          .multi_conn = !profile.has_above("limit")};
  if (connection.abilities.write) had_a_writer_ = true;
  if (profile.has_above("retry")) content_served_offline = content_;
  return true;
}

bool OfflineClients::begin_service(const Error& cause) {
  // A local file that cannot be opened is a mistake to report, and not an outage.
  if (!site_.identifier.may_hang("") || site_.plugin.profile().hides_its_disk()) return false;
  auto fresh = std::make_shared<OfflineService>(site_, search_);
  if (const Status begun = fresh->resume_offline(); !begun) {
    log(Severity::kNotice, begun.error().during("nothing can be served offline").message);
    return false;
  }
  service_ = std::move(fresh);
  if (!std::exchange(is_announced_, true)) {
    log(Severity::kNotice,
        "offline: only what is cached is served, and the backing is tried again every few "
        "seconds (" +
            cause.message + ")");
  }
  return true;
}

void OfflineClients::dismiss(Connection& connection) {
  // Commands such as `detach --force` need the volume to be idle.
  if (connection.offline == service_ && --clients_ == 0) close();
  connection.offline.reset();
}

void OfflineClients::suspend() {
  if (service_) service_->suspend();
}

void OfflineClients::resume() {
  if (!service_) return;
  const Status resumed = service_->resume_offline();
  if (resumed) return;
  log(Severity::kError, resumed.error().during("nothing more can be served offline").message);
  close();
}

void OfflineClients::hand_over(std::shared_ptr<Volume> volume, bool takes_writes) {
  if (service_) std::exchange(service_, nullptr)->hand_over(std::move(volume), takes_writes);
  clients_ = 0;
  if (std::exchange(is_announced_, false))
    log(Severity::kNotice, "the backing answers again, and is the one that was cached");
}

void OfflineClients::turn_stale() {
  const bool has_clients = !empty();
  ++content_;
  is_announced_ = false;
  close();
  if (!has_clients) return;
  log(Severity::kError,
      "the backing answers again, but not as it was cached. The clients that were served offline "
      "get errors from now on, and must connect anew");
}

void OfflineClients::close() {
  if (!service_) return;
  service_->suspend();
  std::exchange(service_, nullptr)->end();
  clients_ = 0;
}

}  // namespace bcache
