#include "tests/crash/plugin.h"

#include "engine/base/scope_exit.h"

namespace bcache::sim {

using namespace std::chrono_literals;

class Plugin::Call {
 public:
  explicit Call(Plugin& plugin) : plugin_(plugin) {
    if (++plugin_.load_.calls > 1 && plugin_.habits_.model <= ThreadModel::kOneCall)
      plugin_.simulation_.fail("broken promise: two calls in a plugin that takes one");
    plugin_.move_on();
  }
  Call(const Call&) = delete;
  Call& operator=(const Call&) = delete;
  ~Call() { --plugin_.load_.calls; }

 private:
  Plugin& plugin_;
};

class Plugin::Session final : public Backing {
 public:
  Session(Plugin& plugin, bool read_only)
      : plugin_(plugin),
        disk_(plugin.backing_),
        number_(plugin.sessions_++),
        read_only_(read_only),
        leads_elsewhere_(plugin.place_ == Place::kReplaced) {
    if (++plugin_.load_.connections > 1 && plugin_.habits_.model == ThreadModel::kOneConnection)
      fail("two connections to a plugin that takes one");
  }
  Session(const Session&) = delete;
  Session& operator=(const Session&) = delete;
  ~Session() override {
    if (calls_ != 0) fail("a connection was closed under a call");
    --plugin_.load_.connections;
  }

  BackingInfo info() const override {
    BackingInfo info = disk_.info();
    info.size = size_;
    info.is_local = plugin_.is_local_;
    return info;
  }
  Status read(ByteCount offset, Bytes data, Urgency urgency) override {
    std::ranges::fill(data, 0x5a);  // What the other disk holds.
    if (plugin_.place_ == Place::kReplaced && !plugin_.can_read_other_disk &&
        urgency == Urgency::kBackground)
      return Error{EIO, "the other disk cannot be read"};
    return call(false, [&] {
      Status status = disk_.read(offset, data, urgency);
      if (const auto hook = std::exchange(plugin_.after_read, nullptr)) hook();
      return status;
    });
  }
  Status write(ByteCount offset, ConstBytes data, Urgency urgency) override {
    return call(true, [&] { return disk_.write(offset, data, urgency); });
  }
  Status zero(ByteRange range, ZeroFlags flags, Urgency urgency) override {
    return call(true, [&] { return disk_.zero(range, flags, urgency); });
  }
  Status trim(ByteRange range, Urgency urgency) override {
    return call(true, [&] { return disk_.trim(range, urgency); });
  }
  Status flush() override {
    return call(false, [&] { return disk_.flush(); });
  }
  Result<std::vector<Allocation>> block_status(StatusQuery query, Urgency urgency) override {
    Result<std::vector<Allocation>> runs = std::vector<Allocation>{{query.range, true, true}};
    TRY(call(false, [&] { return (runs = disk_.block_status(query, urgency)).status(); }));
    return runs;
  }

 private:
  [[noreturn]] void fail(const std::string& what) const {
    plugin_.simulation_.fail("broken promise: " + what);
  }

  Status call(bool changes, const std::function<Status()>& operation) {
    const Call call(plugin_);
    if (++calls_ > 1 && plugin_.habits_.model != ThreadModel::kParallel)
      fail("two calls on a connection that takes one");
    const OnLeaving count([this] { --calls_; });
    if (changes && read_only_) fail("a change on a connection for reading");
    while (number_ < plugin_.first_heard_session_) plugin_.simulation_.wait_for_io(1s);

    const bool has_session = plugin_.habits_.has_sessions;
    const bool is_lost =
        has_session ? number_ < plugin_.first_live_session_ : plugin_.place_ == Place::kAway;
    if (!is_lost && !plugin_.is_dead &&
        (has_session ? leads_elsewhere_ : plugin_.place_ == Place::kReplaced)) {
      if (changes) fail("another disk was changed");
      ++plugin_.visits_to_another_disk;
      plugin_.simulation_.wait_for_io(MemoryBacking::kLatency);
      return {};
    }
    if (changes && !plugin_.is_dead) plugin_.before_change();
    plugin_.fails_next_ = is_lost;
    Status status = operation();
    plugin_.fails_next_ = false;
    // A cache can know only of an outage in which a request has failed.
    if (is_lost && !status && status.error().code == ECONNRESET && plugin_.next_move_ == kNever &&
        plugin_.place_ == Place::kAway)
      plugin_.next_move_ = plugin_.simulation_.now() + 1s;
    if (status || status.error().code != EIO) return status;
    return status.error().because(plugin_.reason());
  }

  Plugin& plugin_;
  MemoryBacking& disk_;
  const ByteCount size_ = disk_.info().size;
  const uint64_t number_;
  const bool read_only_;
  const bool leads_elsewhere_;
  unsigned calls_ = 0;
};

Connector Plugin::connector() {
  const auto open = [this](bool read_only) -> Result<Connection> {
    const Call call(*this);
    if (habits_.can_be_lost) simulation_.wait_for_io(MemoryBacking::kLatency);
    if (refuses_to_open || (habits_.has_sessions && place_ == Place::kAway)) {
      ++refused_connections;
      return Error{kUnreachable, "no connection can be made"};
    }
    Connection connection{std::make_shared<Session>(*this, read_only), !read_only,
                          habits_.is_multi_conn};
    connection.has_cheap_siblings = habits_.has_cheap_siblings;
    return connection;
  };
  return {open, habits_.can_be_lost, habits_.has_sessions,
          habits_.can_be_lost && !habits_.has_sessions};
}

void Plugin::move_on() {
  if (wander_odds_ == 0) return;
  Random& random = simulation_.chance();
  const TimePoint now = simulation_.now();
  if (place_ == Place::kHere && random.one_in(wander_odds_)) {
    // An address may be given to another server while the old one goes on.
    const bool is_outage = !habits_.has_sessions || random.one_in(2);
    if (is_outage) break_sessions();
    place_ = is_outage ? Place::kAway : Place::kReplaced;
    next_move_ = habits_.has_sessions ? now + random.below(Duration(2s)) : kNever;
  } else if (place_ != Place::kHere && now >= next_move_) {
    place_ = place_ == Place::kAway && !random.one_in(4) ? Place::kReplaced : Place::kHere;
    next_move_ = now + random.below(Duration(2s));
  }
}

}  // namespace bcache::sim
