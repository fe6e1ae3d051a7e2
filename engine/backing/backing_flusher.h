// Flushing a backing, and what follows when that fails.
//
// A failed flush may have dropped every write that it covered, and a second flush would not say
// so. Writeback writes its extents again. Clients' writes that the cache still has become dirty, so
// that they are written again too; and a client is told, even if the flush was not its own. Writes
// that were never answered as done are no loss, and nor is a flush that has only not ended yet.
#pragma once

#include "engine/backing/backing_header.h"
#include "engine/backing/backing_link.h"
#include "engine/index/extent_map.h"

namespace bcache {

// Thread-safe.
class BackingFlusher {
 public:
  // A loss is reported once to each, so that a drain does not keep it from the clients.
  enum class Audience { kClients, kOperator, kCount };
  // Failed flushes that covered answered writes. Under the metadata lock.
  struct Losses {
    uint64_t count = 0;
    EnumArray<Audience, uint64_t> reported;
    Error last;
  };

  // `announce_dirty` is called before anything turns dirty.
  BackingFlusher(Environment& env, BackingLink& link, ExtentMap& map, UnflushedWrites& unflushed,
                 Losses& losses, std::function<Status()> announce_dirty)
      : env_(env),
        link_(link),
        map_(map),
        unflushed_(unflushed),
        losses_(losses),
        announce_dirty_(std::move(announce_dirty)) {}

  // Covers every write that has ended. Callers at the same time share a flush.
  Status flush();
  // For work that a failed flush, whoever asked for it, would have undone.
  CheckedFlush checked_flush();
  FlushMaker flush_maker() { return std::bind_front(&BackingFlusher::checked_flush, this); }
  // Both do nothing unless a client's write is unflushed, or was lost. See FlushDebt.
  Status flush_writes(Audience audience);
  // The backing is being let go while a flush has not ended, so nobody will hear if that fails.
  void count_as_failed(const Error& no_answer);
  // For one write, which began when `failures` was as given.
  Status flush_write(uint64_t failures_before);

  // Taken before reading or writing the backing, it changes if that may have been undone.
  uint64_t failures();
  // A client's write has ended. False if a flush has failed since `failures_before`.
  bool note_write(SectorRange range, FlushDebt debt, uint64_t failures_before);
  // The client is told that its write has failed.
  void note_failed_write(SectorRange range);
  // See UnflushedWrites.
  void flush_when_quiet() { unflushed_.flush_when_quiet(Lock(env_.metadata), link_.volume()); }

  // While this is held no flush runs, so none can fail and turn data dirty.
  Gate& gate() { return gate_; }

  // Flushes now and then while clean keys wait for that, so that a crash leaves the cache warm,
  // and as soon as it can after failed writes.
  Duration step();

 private:
  Status flush_if_written(Lock& lock, Audience audience);
  void recover_from(const Error& error);
  void end_rewrites();

  Environment& env_;
  BackingLink& link_;
  ExtentMap& map_;
  UnflushedWrites& unflushed_;
  Losses& losses_;
  const std::function<Status()> announce_dirty_;

  Gate gate_;
  // Under the metadata lock.
  uint64_t begun_ = 0;
  uint64_t succeeded_ = 0;  // The number of the last flush that did.
  bool stepping_ = false;
};

}  // namespace bcache
