// Reading extents' data: from RAM, from a segment that is not written yet, or from a device.
//
// Nothing holds a bucket while it is read. Instead the pointer is checked again afterwards, and
// every chunk against its checksum.
#pragma once

#include "engine/buckets/data_writer.h"
#include "engine/buckets/hot_cache.h"

namespace bcache {

enum class ReadOutcome {
  kRead,
  kReadFromSecondCopy,  // The first is bad.
  kReclaimed,           // Look the range up again.
  kUnreadable,
};

struct ExtentRead {
  const Extent* extent = nullptr;  // Has content.
  Bytes out;
  bool is_in_aligned_buffer = false;  // Then the device may be able to read straight into it.
  ReadOutcome outcome = ReadOutcome::kUnreadable;

  bool succeeded() const { return outcome <= ReadOutcome::kReadFromSecondCopy; }
};

// Thread-safe; takes the metadata lock itself, if it needs it.
class DataReader {
 public:
  // `spare_memory` says how much of the budget is left for hot data.
  DataReader(Environment& env, CacheDevices& devices, BucketTable& table, DataWriter& writer,
             std::function<ByteCount()> spare_memory)
      : env_(env),
        devices_(devices),
        table_(table),
        writer_(writer),
        spare_memory_(std::move(spare_memory)) {}

  // Counts, from when the pointers were fresh, of what can make a stale one look live again.
  struct Era {
    uint64_t admissions;
    uint64_t laps;
    BucketSighting sighting;
  };
  Era era_of(BucketSighting sighting) const {
    return {devices_.admissions(), table_.laps(), sighting};
  }

  // The device reads go out together. With `keep_hot`, what they bring is kept in RAM. A read that
  // fails leaves anything in its `out`.
  void read(std::span<ExtentRead> reads, bool keep_hot, Era era);
  void read(std::span<ExtentRead> reads, bool keep_hot) { read(reads, keep_hot, era_of({})); }
  void trim_memory() { hot_.shrink_to(hot_limit()); }

  // The right to kLoanSize of the spare memory, for reading ahead. Null if all of that share is
  // out.
  static constexpr ByteCount kLoanSize = 512_KiB;
  using Loan = std::unique_ptr<DataReader, void (*)(DataReader*)>;
  Loan borrow_memory();

 private:
  // One copy's chunks, on their way through an aligned buffer, which may be `out` itself.
  struct Transfer {
    ExtentRead* read;
    Pointer pointer;
    ByteRange on_device;   // Aligned.
    Bytes buffer;          // For all of that.
    Bytes stored;          // The chunks, within it.
    ByteCount unbuffered;  // How much of `buffer` must come from the device.
  };

  ByteCount hot_limit() const;
  void read_by_chunk(ExtentRead& whole);
  Transfer plan(ExtentRead& read, const Pointer& pointer) const;
  void run(std::span<Transfer> transfers, bool keep_hot, Era era);
  void take_buffered(std::span<Transfer> transfers);
  void note_reclaimed(std::span<Transfer> transfers, Era era);
  void read_devices(std::span<Transfer> transfers);
  std::optional<size_t> first_bad_chunk(const Transfer& transfer) const;

  Environment& env_;
  CacheDevices& devices_;
  BucketTable& table_;
  DataWriter& writer_;
  const std::function<ByteCount()> spare_memory_;
  HotCache hot_;
  std::atomic<size_t> turn_ = 0;
  std::atomic<uint64_t> loans_ = 0;
};

}  // namespace bcache
