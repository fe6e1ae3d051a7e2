// The flushes and orderings that crash safety rests on, by name.
//
// The code asks `runtime.upholds(rule)` where it applies one. The answer is always yes, except in
// the test that takes each rule out in turn to show that the simulator notices.
#pragma once

namespace bcache {

enum class Rule {
  // The journal.
  kFlushCommit,              // A commit ends with a flush of the cache.
  kVerifyLastEntry,          // Replay drops a last entry whose data did not arrive.
  kRewriteAfterFailedFlush,  // A commit whose flush failed is written again, not just flushed.
  kAwaitCopies,              // A commit writes no data that is still being copied into its buffer.
  kAwaitWritesAhead,         // A commit flushes only when the data written ahead of it has arrived.
  kRewriteAhead,             // Data written ahead is written again if a flush has failed since.
  kVerifyUnbuffered,         // If that is no longer in memory, it is verified first.
  kOneWriterPerSegment,      // A segment is not written ahead while a commit writes or primes it.
  kSecureTail,               // At start, an unfinished entry is blanked and a finished one flushed.
  // The stage.
  kStageBeforeAnswer,  // A change to dirty data is staged or committed before it is answered.
  kStageClosedEntry,   // So is all of the entry before it, while that is being committed.
  kStageStates,        // With the keys go the states of their buckets and volumes.
  kFlushStagedData,    // At start, staged data is durable before its keys are committed.
  kVerifyStagedRuns,   // Staged records count only if the data that has left memory is whole.
  // Checkpoints.
  kFlushNodes,              // Nodes are flushed before anything points to them.
  kCommitBeforeSuperblock,  // Changes caught by a checkpoint are committed before it counts.
  kFlushSuperblock,         // Superblocks are flushed before the old checkpoint's space is reused.
  kHoldOldSlots,            // A replaced node's slot is kept until the next checkpoint counts.
  // Blind writes.
  kLogHiddenKeys,        // The journal says where displaced keys are still counted.
  kLogSettling,          // And when they no longer are, so that none is taken off twice.
  kSettleBeforeWriting,  // Hidden keys are taken off the counts before their leaf drops them.
  // Buckets.
  kCommitBeforeReuse,  // A generation bump is durable before the bucket is written again.
  kLimitGenerations,   // A generation never wraps onto a pointer that may still exist.
  // Writes that go to the backing.
  kCommitBeforeBackingWrite,  // Clean keys are durably gone before the backing changes.
  kMarkUnflushed,             // Clean keys over unflushed backing data do not survive a crash.
  kFlushBeforeDroppingDirty,  // The backing is flushed before its data replaces dirty keys.
  kFlushBackingForClient,     // A client's flush reaches a backing that has unflushed writes.
  kFlushBackingAtAttach,      // What a killed server left unflushed is flushed before it is cached.
  kDropOvertakenFill,         // A fill that a write overtook is not inserted.
  kDropOutdatedFill,          // Nor is one that was in flight when the backing was found changed.
  kDistrustUnflushedHoles,    // The backing's holes are not believed over unflushed writes.
  // A backing that does not answer.
  kFenceAbandonedChange,  // Nothing overtakes a change that was given up on, and may yet land.
  kReportLateFailure,     // A flush that fails after it was given up on fails the next.
  kResendAfterLoss,       // A change that landed late is sent again if a flush has failed since.
  kReportLostConnection,  // A connection that is closed with changes it cannot flush fails a flush.
  kVerifyReconnection,    // After a failure, nothing passes before the disk has been verified.
  kVerifyAddedConnection,  // Nor on one more connection beside those in use.
  kVerifyByReading,        // A new connection whose probes cannot be read has not been verified.
  kVerifyAfterSilence,     // Where requests find their own way, a silence counts as a failure.
  kConfirmAfterTrouble,    // There, what succeeds beside trouble waits for the verification.

  // Writeback.
  kCommitBeforeWriteback,  // An extent is durable in the cache before it goes to the backing.
  kFlushBeforeClean,       // The backing is flushed before an extent is marked clean.
  kCleanOnlyUnchanged,     // An extent overwritten meanwhile stays dirty.
  kExcludeWriteback,       // Writeback and a write around the cache never overlap.
  // Knowing a backing again.
  kCommitEvidenceBeforeWrite,  // A sample durably allows a new value before the backing has it.
  kFlushBeforeSample,          // A written sector is flushed before it is a sure sample.
  kSampleWrites,               // What was written back has samples before it is marked clean.
  kCommitLease,          // The cache durably knows how long a file may be written, before it is.
  kSyncStamp,            // A file's times are durable before the cache goes by them.
  kDropUnvouched,        // Clean data that nothing vouches for is dropped at an attach.
  kNoteBeforeDirty,      // The host's note of an incomplete backing precedes dirty data.
  kMarkBeforeDirty,      // So does the mark on its file.
  kSecureBeforeRelease,  // A start withdraws that note only once it is durably untrue.
  // A journaled backing.
  kRetainOverwritten,     // What a later epoch overwrites is kept until its own has gone out.
  kAwaitEpochWriters,     // An epoch goes out only when the writes that belong to it have ended.
  kCommitBeforeEpoch,     // An epoch is durable in the cache before it goes out.
  kFlushBeforeSeal,       // Its pieces are flushed before the header says that they are whole.
  kFlushSeal,             // That header is flushed before anything is written in place.
  kFlushBeforeUnsealing,  // What was written in place is flushed before the pieces are given up.
  kFlushUnsealing,     // The header that gives them up is flushed before anything else is written.
  kWaitForTurn,        // A write goes around the cache only after all earlier ones have gone out.
  kRescueInTurn,       // So does one that passes a retired cache.
  kBehindBeforeDirty,  // The header says that the backing is behind before data turns dirty.
  kCommitTenure,       // The cache durably knows a tenure before the header has it.
  kFlushReplay,        // What a takeover replays is flushed before the pieces are given up.
  // Snapshots.
  kFreezeBeforeWrite,        // A snapshot has a key for a range before a client changes it.
  kCopyBeforeBackingChange,  // And its own copy before the backing changes there.
  kLookAgainAfterRead,       // What it reads from either counts only if no key has come meanwhile.
  kAwaitEarlierWrites,       // It is read only when the writes that it includes have ended.
  kDropOldSnapshots,         // A start drops the keys of the last server's.
  // Handing a journaled backing over.
  kDrainBeforeOffer,       // A disk on offer is complete, and is written through.
  kCheckEachSharedWrite,   // Meanwhile, the header is read before each write.
  kCacheNothingAsVisitor,  // The other host caches nothing until it has the disk.
  kRepeatCrossedClaim,     // Its claim is written again if the old owner's header has crossed it.
  kRememberArrival,        // That goes for a server that has been started again meanwhile, too.
  kCheckVisitorsRead,      // What it reads counts only if the disk is still on offer afterwards.
  kWaitAfterWithdrawal,    // An offer is withdrawn only once a crossed claim would have come back.
  // Moving a journal.
  kFlushMovedHeader,   // The header is durable at the new end before the old one is zeroed.
  kFlushOldJournal,    // The zeroes are durable before the header makes them part of the disk.
  kMoveBetweenEpochs,  // No epoch is in the slots meanwhile.
  kCount,
};

}  // namespace bcache
