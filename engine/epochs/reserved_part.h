// Reading and writing the reserved part of a journaled backing. Nothing here flushes what it
// writes, or decides when something may be written.
#pragma once

#include "engine/backing/backing_link.h"
#include "engine/format/backing_journal.h"
#include "engine/profile/profile.h"

namespace bcache {

// Thread-safe.
class ReservedPart {
 public:
  // `whole` is the backing with nothing hidden.
  ReservedPart(Runtime& runtime, const Settings& settings, std::shared_ptr<Backing> whole,
               Counters<VolumeCounter>& counters)
      : runtime_(runtime),
        settings_(settings),
        link_(runtime, settings, std::move(whole), {}, counters) {}

  // The link to the whole backing, disk and reserved part. Its sectors count from 0, and it ends
  // where the journal does, even if the backing has grown.
  BackingLink& link() { return link_; }

  // Gives nothing if the backing does not end with a header.
  Result<std::optional<JournalHeader>> read_header(Urgency urgency = Urgency::kClient) {
    return read_header_before(link_.size(), urgency);
  }
  // Looks for a header where it would be if the backing ended at `end`.
  Result<std::optional<JournalHeader>> read_header_before(ByteCount end,
                                                          Urgency urgency = Urgency::kClient);
  // Where the last data ends, as far as the backing tells its holes; else 0.
  Result<ByteCount> end_of_data();
  // At a new place, the rest of its block may still hold the old one, and is left as it is.
  Status write_header(const JournalHeader& header, bool is_new_place = false);
  // `bytes` has a slot's size, and the piece's data in its place.
  Status write_piece(const JournalLayout& layout, const JournalPiece::Name& name,
                     const JournalPiece& piece, Bytes bytes);
  Result<JournalPiece> read_piece(const JournalLayout& layout, const JournalPiece::Name& name);
  // A list of ranges, hottest first, in the slots of a disk on offer. The first returns how many
  // pieces it has written, and leaves out what does not fit. The second skips what it cannot read.
  Result<uint8_t> write_hot_ranges(const JournalHeader& header, std::span<SectorRange> ranges);
  Profile read_hot_ranges(const JournalHeader& header);
  // An offset in `bytes` that is not zero. Of all that may have data, it reads a `piece` at about
  // `most_reads` even steps.
  Result<std::optional<ByteCount>> find_data(ByteRange bytes, ByteCount piece, uint64_t most_reads);

  // Calls `work` for each number below `count`, on as many threads as the backing takes, until one
  // call fails.
  Status for_each(size_t count, const std::function<Status(size_t)>& work);

 private:
  std::vector<ByteRange> possible_data(ByteRange bytes, bool is_a_hint = false);

  Runtime& runtime_;
  const Settings& settings_;
  BackingLink link_;
};

}  // namespace bcache
