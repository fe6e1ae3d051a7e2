#pragma once

#include <array>
#include <map>
#include <memory>

#include "engine/base/bytes.h"

namespace bcache::sim {

// Sparse bytes, zero until written. Copies share their pages until one changes them.
class Image {
 public:
  static constexpr ByteCount kPage = 4_KiB;

  void read(ByteCount offset, Bytes data) const;
  ByteVector read(ByteRange range) const;
  void write(ByteCount offset, ConstBytes data);
  // Whole pages become holes.
  void zero(ByteRange range);

  bool is_hole(ByteCount offset) const { return find(offset) == nullptr; }
  // Where the hole or the data at `range.begin` ends, within `range`.
  ByteCount end_of_run(ByteRange range) const;

 private:
  static constexpr uint64_t kTablePages = 32;
  static constexpr ByteCount kTableSpan = kPage * kTablePages;
  using Page = std::array<uint8_t, kPage.value>;
  using Table = std::array<std::shared_ptr<Page>, kTablePages>;

  const Page* find(ByteCount offset) const;
  std::shared_ptr<Page>& slot(ByteCount offset);
  Bytes writable(ByteRange within_page);

  std::map<uint64_t, std::shared_ptr<Table>> tables_;
};

}  // namespace bcache::sim
