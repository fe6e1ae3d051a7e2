#include "tests/crash/inspection.h"

namespace bcache::sim {
namespace {

Remains intended_caches(const Remains& remains) {
  Remains intended{.hardware = remains.hardware, .notes = remains.notes, .ram = remains.ram};
  for (const Medium& cache : remains.caches) {
    Image image = cache.intended().visible();
    for (const ByteCount offset : kSuperblockOffsets)
      image.write(offset, cache.visible().read(ByteRange::at(offset, kSuperblockArea)));
    intended.caches.emplace_back(image);
  }
  return intended;
}

}  // namespace

ByteVector read_ring(const Image& device, const Geometry& geometry, ByteRange positions) {
  const ByteCount start = positions.begin % geometry.journal_size;
  ByteVector bytes(positions.length().value);
  const size_t before_end = std::min(positions.length(), geometry.journal_size - start).value;
  device.read(geometry.journal_offset() + start, Bytes(bytes).first(before_end));
  device.read(geometry.journal_offset(), Bytes(bytes).subspan(before_end));
  return bytes;
}

Inspection::Inspection(const Remains& remains) : rig_(simulation_, intended_caches(remains)) {
  simulation_.stop_preempting();
  auto survey = Survey::open(simulation_, rig_.notes(), rig_.members(), OutdatedHalf::kOnlyLook);
  if (survey) survey_ = std::move(*survey);
}

std::optional<size_t> Inspection::disk_of(size_t member) {
  const std::vector<Device*> disks = rig_.devices();
  const auto disk = std::ranges::find(disks, survey_->recovery().assembly().members.at(member));
  if (disk == disks.end()) return std::nullopt;
  return disk - disks.begin();
}

std::optional<Inspection::Entry> Inspection::entry_at(const Image& device, JournalCursor cursor) {
  const Geometry& geometry = superblock().geometry;
  const auto size = JournalEntry::peek_size(
      read_ring(device, geometry, ByteRange::at(cursor.position, geometry.block_size)),
      cursor.position, geometry);
  if (!size) return std::nullopt;
  Entry entry{.sequence = cursor.sequence, .positions = ByteRange::at(cursor.position, *size)};
  entry.bytes = read_ring(device, geometry, entry.positions);
  const auto decoded = JournalEntry::decode(entry.bytes, superblock().journal_seed());
  if (!decoded || decoded->at != cursor) return std::nullopt;
  for (Decoder in(decoded->records); !in.rest().empty();) {
    const JournalRecord record = decode_record(in, geometry);
    if (const auto* run = std::get_if<DataRun>(&record)) entry.runs.push_back(*run);
  }
  return entry;
}

std::vector<Inspection::Entry> Inspection::journal() {
  if (survey_->recovery().started_empty()) return {};
  std::vector<Image> devices;
  for (size_t member = 0; member < kMaxDevices; ++member) {
    if (const auto disk = disk_of(member))
      devices.push_back(rig_.cache_disk(*disk).medium().visible());
  }
  std::vector<Entry> entries;
  for (JournalCursor cursor = superblock().checkpoint.replay_from;;) {
    std::optional<Entry> entry;
    for (const Image& device : devices) {
      if (!entry) entry = entry_at(device, cursor);
    }
    if (!entry) return entries;
    cursor = {cursor.sequence + 1, entry->positions.end};
    entries.push_back(std::move(*entry));
  }
}

void Inspection::for_each_leaf(
    const std::function<void(Node&, const std::vector<Extent>&)>& visit) {
  const Status walked =
      survey_->for_each_leaf(kWholeIndex, [&](Node& leaf, const std::vector<Extent>& keys) {
        visit(leaf, keys);
        return Status();
      });
  INVARIANT(walked);
}

}  // namespace bcache::sim
