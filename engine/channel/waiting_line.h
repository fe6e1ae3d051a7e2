// The order in which requests get a backing that cannot take them all at once.
#pragma once

#include <list>

#include "engine/base/sync.h"
#include "engine/io/backing.h"

namespace bcache {

// Clients go first, each kind in order of arrival; but background work gets a turn now and then,
// or busy clients could hold off writeback for ever. The caller's lock guards it.
class WaitingLine {
 public:
  static constexpr unsigned kClientsPerBackgroundTurn = 16;

  // Stands in the line while it exists.
  class Place {
   public:
    Place(WaitingLine& line, Urgency urgency)
        : line_(line), queue_(urgency == Urgency::kClient ? line.clients_ : line.background_) {
      position_ = queue_.insert(queue_.end(), this);
    }
    Place(const Place&) = delete;
    Place& operator=(const Place&) = delete;
    ~Place() {
      const bool overtook = &queue_ == &line_.clients_ && !line_.background_.empty();
      line_.overtaken_ = overtook ? line_.overtaken_ + 1 : 0;
      queue_.erase(position_);
      line_.changed.notify_all();
    }

    bool is_first() const { return line_.first() == this; }

   private:
    WaitingLine& line_;
    std::list<const Place*>& queue_;
    std::list<const Place*>::iterator position_;
  };

  bool empty() const { return clients_.empty() && background_.empty(); }

  Condition changed;  // Whoever waits should look again.

 private:
  const Place* first() const {
    const bool overdue = !background_.empty() && overtaken_ >= kClientsPerBackgroundTurn;
    return clients_.empty() || overdue ? background_.front() : clients_.front();
  }

  std::list<const Place*> clients_;
  std::list<const Place*> background_;
  unsigned overtaken_ = 0;
};

}  // namespace bcache
