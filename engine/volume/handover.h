// Passing a journaled backing from one host to another while both have it open, as a live migration
// needs. They talk only through its header.
//
//   state      mode           begins with                     ends with
//   --------   ------------   -----------------------------   ----------------------------------
//   offering   writethrough   `offer`, once nothing is dirty  another's claim, `cancel` or a stop
//   visiting   none           finding a disk on offer         the first write, or the owner's stop
//   arriving   none           the claim                       the time that the old owner needs
//                                                             to see the claim
//
// A takeover sleeps through that time. A visitor writes at once, since the old owner reads the
// header before each write. Afterwards it loads what the old owner had cached, which the offer
// lists in the journal's empty slots.
#pragma once

#include "engine/volume/upkeep.h"

namespace bcache {

// Thread-safe.
class Handover {
 public:
  // `writes` is what clients' writes hold.
  Handover(Store& store, VolumeSession& session, BackingLink& link, BackingFlusher& flusher,
           ChangeMonitor& monitor, OwnerMarks& marks, Upkeep& upkeep, RangeLocks& writes)
      : store_(store),
        session_(session),
        link_(link),
        flusher_(flusher),
        monitor_(monitor),
        marks_(marks),
        upkeep_(upkeep),
        writes_(writes) {}

  // After the volume's other parts. No other call may be under way.
  void attach(HostAccess host);
  // Then, with no gate of the cache's held.
  void start();

  // For a journaled backing that is online. Drains while clients go on. A failure leaves the disk
  // as it was.
  Status offer(const Progress& progress);
  // Fails if another host has taken the disk.
  Status cancel();
  // A visitor's first write takes the disk.
  void before_write();
  // Fails unless the header, as it is now, shows that no other host has written.
  Status check_alone();
  // Calls `work` if there is no handover, and lets none begin meanwhile.
  Status unless_shared(const std::function<Status()>& work);
  // For one thread, every second or so.
  void watch();
  // In a word or two; empty if there is no handover.
  std::string_view describe() const;

 private:
  JournaledBacking* backing() const;
  Ownership& ownership() const { return backing()->ownership(); }
  Status catch_up(const Progress& progress);
  Status put_on_offer(const Progress& progress);
  std::vector<SectorRange> hottest_ranges();
  Status share();
  Status withdraw();
  Status end_sharing(LockMode mode);

  Store& store_;
  VolumeSession& session_;
  BackingLink& link_;
  BackingFlusher& flusher_;
  ChangeMonitor& monitor_;
  OwnerMarks& marks_;
  Upkeep& upkeep_;
  RangeLocks& writes_;
  HostAccess host_;

  Gate gate_;                   // To leave any state but arriving.
  TimePoint arrives_ = kNever;  // For `watch` alone.
};

}  // namespace bcache
