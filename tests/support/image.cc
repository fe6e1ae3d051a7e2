#include "tests/support/image.h"

namespace bcache::sim {
namespace {

template <typename Visit>
void for_each_page(ByteRange range, Visit visit) {
  while (!range.empty()) {
    const ByteRange part = range.first(Image::kPage - range.begin % Image::kPage);
    visit(part);
    range.begin = part.end;
  }
}

template <typename T>
T& unshare(std::shared_ptr<T>& pointer) {
  if (pointer == nullptr) pointer = std::make_shared<T>();
  if (pointer.use_count() > 1) pointer = std::make_shared<T>(*pointer);
  return *pointer;
}

}  // namespace

const Image::Page* Image::find(ByteCount offset) const {
  const auto table = tables_.find(offset / kTableSpan);
  return table == tables_.end() ? nullptr : (*table->second)[offset % kTableSpan / kPage].get();
}

std::shared_ptr<Image::Page>& Image::slot(ByteCount offset) {
  return unshare(tables_[offset / kTableSpan])[offset % kTableSpan / kPage];
}

Bytes Image::writable(ByteRange within_page) {
  return slice(Bytes(unshare(slot(within_page.begin))), within_page.begin % kPage,
               within_page.length());
}

void Image::read(ByteCount offset, Bytes data) const {
  const auto whole = ByteRange::at(offset, size_of(data));
  for_each_page(whole, [&](ByteRange part) {
    const Page* page = find(part.begin);
    if (page == nullptr) return fill_zero(slice(data, whole, part));
    copy_bytes(slice(data, whole, part),
               slice(ConstBytes(*page), part.begin % kPage, part.length()));
  });
}

ByteVector Image::read(ByteRange range) const {
  ByteVector data(range.length().value);
  read(range.begin, data);
  return data;
}

void Image::write(ByteCount offset, ConstBytes data) {
  const auto whole = ByteRange::at(offset, size_of(data));
  for_each_page(whole,
                [&](ByteRange part) { copy_bytes(writable(part), slice(data, whole, part)); });
}

void Image::zero(ByteRange range) {
  for (auto table = tables_.lower_bound(range.begin / kTableSpan);
       table != tables_.end() && kTableSpan * table->first < range.end; ++table) {
    const auto span = ByteRange::at(kTableSpan * table->first, kTableSpan);
    for_each_page(range.intersect(span), [&](ByteRange part) {
      if (is_hole(part.begin)) return;
      if (part.length() == kPage) return slot(part.begin).reset();
      fill_zero(writable(part));
    });
  }
}

ByteCount Image::end_of_run(ByteRange range) const {
  const bool hole = is_hole(range.begin);
  ByteCount at = range.begin.round_down(kPage);
  while (at < range.end && is_hole(at) == hole) {
    const auto table = tables_.lower_bound(at / kTableSpan);
    if (table == tables_.end()) return range.end;
    at = std::max(at + kPage, kTableSpan * table->first);
  }
  return std::min(at, range.end);
}

}  // namespace bcache::sim
