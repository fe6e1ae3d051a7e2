// Saying what a device is, by its header alone: for udev, and for `show` of a backing that has one.
#include <fmt/core.h>

#include "engine/base/text.h"
#include "engine/format/backing_journal.h"
#include "engine/format/backing_label.h"
#include "engine/io/read_only_backing.h"
#include "engine/journal/superblock_store.h"
#include "tools/console.h"
#include "tools/target.h"

namespace bcache {
namespace {

// As blkid gives a label to udev: plainly with what is unsafe replaced, or else encoded.
std::string for_udev(const std::string& text, bool encodes) {
  std::string out;
  for (const unsigned char letter : text) {
    if (std::isalnum(letter) != 0 ||
        std::string_view("#+-.:=@_").find(static_cast<char>(letter)) != std::string_view::npos) {
      out += static_cast<char>(letter);
    } else {
      out += encodes ? fmt::format("\\x{:02x}", letter) : "_";
    }
  }
  return out;
}

}  // namespace

Status run_identify(const Invocation& invocation) {
  const auto device = AioDevice::open(invocation.cache, Access::kUnlockedReadOnly);
  TRY(device);
  std::vector<std::string> damage;
  const Result<Superblock> superblock = read_superblock(**device, damage);
  if (!superblock)
    return superblock.error().during(printable(invocation.cache) + " is not a cache");
  const std::string uuid = superblock->uuid.to_string();
  const std::string own = superblock->members[superblock->member_index].uuid.to_string();
  std::string text = fmt::format(
      "ID_FS_TYPE=nbdkit_bcache\nID_FS_USAGE=other\nID_FS_VERSION={0}\nID_FS_UUID={1}\n"
      "ID_FS_UUID_ENC={1}\nID_FS_UUID_SUB={2}\nID_FS_UUID_SUB_ENC={2}\n",
      superblock->version, uuid, own);
  if (const std::string& label = superblock->label; !label.empty())
    text += fmt::format("ID_FS_LABEL={}\nID_FS_LABEL_ENC={}\n", for_udev(label, false),
                        for_udev(label, true));
  return print_output(text);
}

std::optional<std::string> describe_label(const std::string& path) {
  const auto device = AioDevice::open(path, Access::kUnlockedReadOnly);
  if (!device || (*device)->size() < BackingLabel::kPlace.end) return std::nullopt;
  const AlignedBuffer bytes(BackingLabel::kPlace.length());
  const DeviceRead request{BackingLabel::kPlace.begin, bytes.bytes()};
  if (!(*device)->read({&request, 1})) return std::nullopt;
  const Result<BackingLabel> label = BackingLabel::decode(bytes.bytes());
  if (!label) return std::nullopt;
  constexpr std::array kStates = {"no cache", "clean", "dirty: incomplete without its cache",
                                  "inconsistent: it was served without its cache"};
  const bool is_in_use = label->owner_record().state == OwnerState::kInUse;
  return in_columns({{"kind", "labelled backing"},
                     {"uuid", label->uuid().to_string()},
                     {"label", printable(label->name())},
                     {"state", kStates.at(static_cast<size_t>(label->state())) +
                                   std::string(is_in_use ? ", in use" : "")},
                     {"cache_uuid", label->cache().is_null() ? "-" : label->cache().to_string()},
                     {"data_offset", human_size(label->data_offset())}});
}

std::optional<std::string> describe_journal(const std::string& path) {
  const auto backing = open_file_to_read(path);
  if (!backing || (*backing)->info().size < kSectorSize) return std::nullopt;
  const ByteCount size = (*backing)->info().size;
  ByteVector sector(kSectorSize.value);
  if (!(*backing)->read(to_bytes(JournalLayout::header_of(size).begin), sector, Urgency::kClient))
    return std::nullopt;
  const auto found = JournalHeader::decode(sector);
  if (!found || !*found || (*found)->layout.backing_size != size) return std::nullopt;
  const JournalHeader& header = **found;
  const Duration age = age_of(header.moment, system_time());
  return in_columns({{"kind", "journaled backing"},
                     {"uuid", header.disk.to_string()},
                     {"state", header.is_behind ? "behind: it may be incomplete without its cache"
                               : !header.is_in_use ? "clean"
                               : header.is_offered ? "clean, in use, on offer"
                                                   : "clean, in use"},
                     {"moment", header.is_behind ? moment_with_zone(header.moment, age) : "-"},
                     {"cache_uuid", header.owner.to_string()},
                     {"host", printable(header.host)},
                     {"disk_size", std::to_string(header.disk_size().value)},
                     {"journal_size", human_size(header.layout.reserved)}});
}

}  // namespace bcache
