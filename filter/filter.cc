// nbdkit's callbacks. No connection has a context below it that nbdkit manages, so every callback
// is answered here, from the volume.
#include "filter/service.h"

#include "engine/base/text.h"
#include "filter/plugin/stack_check.h"

namespace bcache {
namespace {

// Plain pointers, which only `unload` deletes: the parents that nbdkit leaves behind for a daemon
// or --run end through exit(), and must not touch the cache on their way.
Parameters* parameters = nullptr;
Lineage* own_lineage = nullptr;
NbdSockets* sockets = nullptr;
Service* service = nullptr;

// What the protocol can carry; nbdkit would turn any other into EINVAL.
int client_errno(int code) {
  constexpr std::array kKnown = {EPERM,  EROFS, ENOMEM,    EINVAL,   ENOSPC,
                                 EDQUOT, EFBIG, EOVERFLOW, ESHUTDOWN};
  return std::ranges::find(kKnown, code) != kKnown.end() ? code : EIO;
}

// Runs the body of a callback and gives nbdkit's verdict on it. No exception gets past.
template <typename Body, typename IsNews = bool (*)(const Error&)>
int answer(
    const Body& body, int* error = nullptr,
    IsNews is_news = [](const Error&) { return true; }) noexcept {
  int code = ENOMEM;
  try {
    const Status status = body();
    if (status) return 0;
    log_message(is_news(status.error()) ? Severity::kError : Severity::kDebug,
                status.error().message);
    code = client_errno(status.error().code);
  } catch (const std::exception& exception) {
    log_message(Severity::kError, exception.what());
  }
  if (error != nullptr) *error = code;
  return -1;
}

// Of a request that has failed. A channel logs its own outages.
bool is_news_of_request(const Error& error) {
  static LogBudget budget(10, std::chrono::seconds(10));
  budget.refill();
  return !is_outage(error) && budget.spend();
}

// The same for a body that can only throw.
template <typename Body>
int attempt(const Body& body) noexcept {
  return answer([&] {
    body();
    return Status();
  });
}

// Passes on a callback that needs no context, in its turn with the cache's own threads.
template <typename T, typename Call>
T pass_on(T failure, const Call& call) noexcept {
  T result = failure;
  answer([&] { return service->calls().run_in_turn([&] { result = call(); }); });
  return result;
}

Session& session_of(void* handle) { return *static_cast<Session*>(handle); }
const Offer& offer_of(void* handle) { return session_of(handle).offer; }

ByteRange range_of(uint32_t count, uint64_t offset) {
  return ByteRange::at(ByteCount(offset), ByteCount(count));
}
bool has(uint32_t flags, uint32_t flag) { return (flags & flag) != 0; }

// The server's life.

void on_load() {
  parameters = new Parameters;
  own_lineage = new Lineage;
  sockets = new NbdSockets;
  answer([] { return check_cache_filter(parameters->plugin); });
}

void on_unload() {
  // The plugin has been unloaded by now, and has let go of whatever its successor needs.
  if (service != nullptr) attempt([] { service->hand_on(); });
  delete std::exchange(service, nullptr);
  delete std::exchange(sockets, nullptr);
  delete std::exchange(own_lineage, nullptr);
  delete std::exchange(parameters, nullptr);
}

const char* key_in_plugin = nullptr;
nbdkit_next_config* config_below = nullptr;

void suggest_for_refused_key() {
  if (key_in_plugin == nullptr) return;
  attempt([] {
    // The plugin may know the key, and have refused its value.
    if (const std::string nearest = suggest_parameter(key_in_plugin); !nearest.empty())
      log_message(Severity::kError,
                  "if " + printable(key_in_plugin) + "= is meant for the cache" + nearest);
  });
}

int on_config(nbdkit_next_config* next, nbdkit_backend* backend, const char* key,
              const char* value) {
  config_below = next;
  Result<Parameters::Owner> owner = Parameters::Owner::kFilter;
  if (answer([&] { return (owner = parameters->add(key, value)).status(); }) == -1) return -1;
  if (*owner == Parameters::Owner::kFilter) return 0;
  // nbdkit exits from within this call if the plugin refuses the parameter.
  [[maybe_unused]] static const int registered = std::atexit(suggest_for_refused_key);
  key_in_plugin = key;
  const int outcome = next(backend, key, value);
  key_in_plugin = nullptr;
  return outcome;
}

int on_config_complete(nbdkit_next_config_complete* next, nbdkit_backend* backend) {
  for (const Parameter& remedy : remedies_for_stack(*parameters)) {
    if (config_below != nullptr) config_below(backend, remedy.key.c_str(), remedy.value.c_str());
  }
  if (next(backend) == -1) return -1;
  return answer([]() -> Status {
    TRY(parameters->check());
    return parameters->read_preload();
  });
}

// The parent that --run leaves would keep the cache locked against the server's successor.
void close_cache_in_parent() {
  if (service != nullptr && !own_lineage->has_forked() && sockets->find_listeners())
    delete std::exchange(service, nullptr);
}

int on_get_ready(int thread_model) {
  return answer([&] {
    parameters->plugin.find_filters_above();
    sockets->note_those_of_modules();
    service = new Service(*parameters, *own_lineage, *sockets, thread_model);
    if (own_lineage->is_trial())
      std::_Exit(answer([] { return service->try_out(); }) == 0 ? EXIT_SUCCESS : EXIT_FAILURE);
    if (has_option("run")) pthread_atfork(nullptr, close_cache_in_parent, nullptr);
    return service->open();
  });
}

int on_after_fork(nbdkit_backend* backend) {
  // To fail here would leave the command of --run waiting for ever.
  if (attempt([&] { service->start(backend); }) == -1) nbdkit_shutdown();
  return 0;
}

void on_cleanup(nbdkit_backend* /*backend*/) {
  attempt([] { service->stop(); });
}

// A connection's life.

int on_preconnect(nbdkit_next_preconnect* next, nbdkit_backend* backend, int read_only) {
  if (!service->takes_clients()) return -1;
  return pass_on(-1, [&] { return next(backend, read_only); });
}

int on_list_exports(nbdkit_next_list_exports* next, nbdkit_backend* backend, int read_only,
                    int /*is_tls*/, nbdkit_exports* exports) {
  const int listed = service->serves_no_name()
                         ? nbdkit_add_export(exports, "", nullptr)
                         : pass_on(-1, [&] { return next(backend, read_only, exports); });
  if (listed == -1) return -1;
  return answer([&] { return service->list_thin_volumes(exports); });
}

const char* on_default_export(nbdkit_next_default_export* next, nbdkit_backend* backend,
                              int read_only, int /*is_tls*/) {
  if (service->serves_no_name()) return "";
  return pass_on<const char*>(nullptr, [&] { return next(backend, read_only); });
}

void* on_open(nbdkit_next_open* /*next*/, nbdkit_context* /*context*/, int read_only,
              const char* name, int /*is_tls*/) {
  std::unique_ptr<Session> session;
  const int outcome = answer([&] {
    session = std::make_unique<Session>();
    return service->connect(*session, name, read_only != 0);
  });
  return outcome == 0 ? session.release() : nullptr;
}

void disconnect(void* handle) {
  attempt([&] { service->disconnect(session_of(handle)); });
}

// nbdkit skips `finalize` after a broken handshake, and `close` when the server is stopping. The
// ext2 filter still writes in between.
int on_finalize(nbdkit_next* /*next*/, void* handle) {
  if (!parameters->plugin.has_above("ext2") || Shutdown::is_requested()) disconnect(handle);
  return 0;
}

void on_close(void* handle) {
  disconnect(handle);
  delete &session_of(handle);
}

// What the export is.

int64_t on_get_size(nbdkit_next* /*next*/, void* handle) {
  return static_cast<int64_t>(offer_of(handle).size.value);
}

const char* on_export_description(nbdkit_next* /*next*/, void* handle) {
  const std::string& description = offer_of(handle).description;
  return description.empty() ? nullptr : description.c_str();
}

// The plugin's limits are the engine's to keep, not the client's.
int on_block_size(nbdkit_next* /*next*/, void* /*handle*/, uint32_t* minimum, uint32_t* preferred,
                  uint32_t* maximum) {
  *minimum = 1;
  *preferred = (4_KiB).value;
  *maximum = (64_MiB).value;
  return 0;
}

template <bool Offer::*kAbility>
int if_able(nbdkit_next* /*next*/, void* handle) {
  return offer_of(handle).*kAbility ? 1 : 0;
}

template <int kAnswer>
int always(nbdkit_next* /*next*/, void* /*handle*/) {
  return kAnswer;
}

// Requests.

template <typename Body>
int answer_request(const Body& body, int* error) noexcept {
  return answer(body, error, [](const Error& failure) {
    service->before_failing(failure);
    return is_news_of_request(failure);
  });
}

Snapshot* snapshot_of(void* handle) { return session_of(handle).snapshot.snapshot.get(); }

// For all but a flush.
template <typename Request>
int serve(void* handle, int* error, const Request& request) noexcept {
  Session& session = session_of(handle);
  const auto body = [&]() -> Status {
    session.loss_relay.after_other_request();
    return session.serve(request);
  };
  return answer_request(body, error);
}

template <typename Request>
int serve_change(void* handle, int* error, const Request& request) noexcept {
  return serve(handle, error, [&](Volume& volume) -> Status {
    if (snapshot_of(handle) != nullptr) return Error{EROFS, "a snapshot cannot be written"};
    TRY((*session_of(handle).handle)->check_writable());
    return request(volume);
  });
}

int on_pread(nbdkit_next* /*next*/, void* handle, void* buffer, uint32_t count, uint64_t offset,
             uint32_t /*flags*/, int* error) {
  const Bytes data(static_cast<uint8_t*>(buffer), count);
  return serve(handle, error, [&](Volume& volume) {
    if (Snapshot* snapshot = snapshot_of(handle)) return snapshot->read(ByteCount(offset), data);
    return volume.read(session_of(handle).client, ByteCount(offset), data);
  });
}

int on_pwrite(nbdkit_next* /*next*/, void* handle, const void* buffer, uint32_t count,
              uint64_t offset, uint32_t flags, int* error) {
  const ConstBytes data(static_cast<const uint8_t*>(buffer), count);
  const bool fua = has(flags, NBDKIT_FLAG_FUA);
  return serve_change(handle, error, [&](Volume& volume) {
    return volume.write(session_of(handle).client, ByteCount(offset), data, fua);
  });
}

int on_flush(nbdkit_next* /*next*/, void* handle, uint32_t /*flags*/, int* error) {
  Session& session = session_of(handle);
  const auto flush = [&](Volume& volume) {
    return snapshot_of(handle) != nullptr ? Status() : volume.flush();
  };
  return answer_request([&] { return session.loss_relay.after_flush(session.serve(flush)); },
                        error);
}

int on_trim(nbdkit_next* /*next*/, void* handle, uint32_t count, uint64_t offset, uint32_t flags,
            int* error) {
  const bool fua = has(flags, NBDKIT_FLAG_FUA);
  return serve_change(handle, error,
                      [&](Volume& volume) { return volume.trim(range_of(count, offset), fua); });
}

int on_zero(nbdkit_next* /*next*/, void* handle, uint32_t count, uint64_t offset, uint32_t flags,
            int* error) {
  const ZeroFlags how{.may_trim = has(flags, NBDKIT_FLAG_MAY_TRIM),
                      .fast = has(flags, NBDKIT_FLAG_FAST_ZERO)};
  bool declined = false;  // Not a failure to log: the client asked whether it would be fast.
  const int outcome = serve_change(handle, error, [&](Volume& volume) {
    const Status status = volume.zero(range_of(count, offset), how, has(flags, NBDKIT_FLAG_FUA));
    declined = how.fast && !status && status.error().code == ENOTSUP;
    return declined ? Status() : status;
  });
  if (declined && error != nullptr) *error = ENOTSUP;
  return declined ? -1 : outcome;
}

int on_extents(nbdkit_next* /*next*/, void* handle, uint32_t count, uint64_t offset, uint32_t flags,
               nbdkit_extents* extents, int* error) {
  return serve(handle, error, [&](Volume& volume) -> Status {
    const StatusQuery query{range_of(count, offset), has(flags, NBDKIT_FLAG_REQ_ONE)};
    Snapshot* const snapshot = snapshot_of(handle);
    const Result<std::vector<Allocation>> runs =
        snapshot != nullptr ? snapshot->block_status(query) : volume.block_status(query);
    TRY(runs);
    for (const Allocation& run : *runs) {
      const uint32_t type =
          (run.hole ? NBDKIT_EXTENT_HOLE : 0) | (run.zero ? NBDKIT_EXTENT_ZERO : 0);
      if (nbdkit_add_extent(extents, run.range.begin.value, run.range.length().value, type) == -1) {
        return Error::from_errno(errno, "listing extents");
      }
    }
    return {};
  });
}

int on_cache(nbdkit_next* /*next*/, void* handle, uint32_t count, uint64_t offset,
             uint32_t /*flags*/, int* error) {
  const Session& session = session_of(handle);
  if (session.has_ended()) return 0;
  const int outcome = serve(handle, error, [&](Volume& volume) {
    if (snapshot_of(handle) != nullptr) return Status();
    const auto goes_on = [&](ByteCount, ByteCount) { return !session.has_ended(); };
    const Status status = volume.warmer().take_hint(range_of(count, offset), goes_on);
    return session.has_ended() ? Status() : status;
  });
  // The readahead and scan filters give no place for an errno, and nbdkit would look there.
  return error == nullptr ? 0 : outcome;
}

// Field by field, since their order differs between versions of nbdkit.
nbdkit_filter& description() {
  static const std::string kHelp = parameters_help();
  static nbdkit_filter filter{};
  filter.name = "bcache";
  filter.longname = "nbdkit bcache filter " PACKAGE_VERSION;
  filter.description = "A persistent, crash-safe SSD cache in front of any plugin.";
  filter.config_help = kHelp.c_str();

  filter.load = on_load;
  filter.unload = on_unload;
  filter.config = on_config;
  filter.config_complete = on_config_complete;
  filter.get_ready = on_get_ready;
  filter.after_fork = on_after_fork;
  filter.cleanup = on_cleanup;

  filter.preconnect = on_preconnect;
  filter.list_exports = on_list_exports;
  filter.default_export = on_default_export;
  filter.open = on_open;
  filter.finalize = on_finalize;
  filter.close = on_close;

  filter.get_size = on_get_size;
  filter.export_description = on_export_description;
  filter.block_size = on_block_size;
  filter.can_write = if_able<&Offer::write>;
  filter.can_trim = if_able<&Offer::trim>;
  filter.can_flush = always<1>;
  filter.is_rotational = always<0>;
  filter.can_zero = always<NBDKIT_ZERO_NATIVE>;
  filter.can_fast_zero = if_able<&Offer::fast_zero>;
  filter.can_extents = always<1>;
  filter.can_fua = always<NBDKIT_FUA_NATIVE>;
  filter.can_multi_conn = if_able<&Offer::multi_conn>;
  filter.can_cache = always<NBDKIT_CACHE_NATIVE>;

  filter.pread = on_pread;
  filter.pwrite = on_pwrite;
  filter.flush = on_flush;
  filter.trim = on_trim;
  filter.zero = on_zero;
  filter.extents = on_extents;
  filter.cache = on_cache;
  return filter;
}

}  // namespace
}  // namespace bcache

NBDKIT_REGISTER_FILTER(bcache::description())
