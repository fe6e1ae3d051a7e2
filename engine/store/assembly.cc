#include "engine/store/assembly.h"

#include <fmt/core.h>

#include "engine/base/advice.h"
#include "engine/base/text.h"

namespace bcache {
namespace {

struct Contender {
  Device* device;
  Superblock superblock;
  std::vector<std::string> damage;

  std::string name() const { return printable(device->name()); }
  const Member& self() const { return superblock.members[superblock.member_index]; }
  // Whether this one went on without `other`.
  bool disowns(const Contender& other) const {
    const Member& member = superblock.members[other.superblock.member_index];
    return member.uuid != other.self().uuid || member.state != MemberState::kActive;
  }
  // Both are written together, so only a copy from the past can be far behind.
  bool is_far_behind(const Contender& other) const {
    constexpr uint64_t kInterruptedWrites = 16;
    const uint64_t slack = superblock.session < other.superblock.session ? 1 : kInterruptedWrites;
    return superblock.sequence + slack < other.superblock.sequence;
  }
};

Status check_fit(const Contender& contender, const Superblock& superblock) {
  const Geometry& geometry = superblock.geometry;
  const ByteCount needed =
      geometry.bucket_size * superblock.members[contender.superblock.member_index].buckets;
  if (contender.device->size() < needed) {
    return Error{EINVAL,
                 fmt::format("{} is truncated: it has {} bytes, and the cache on it has {}. "
                             "Restore its size, then run {}",
                             contender.name(), contender.device->size().value, needed.value,
                             advise("check", {{contender.device->name()}}))};
  }
  if (contender.device->alignment() > geometry.block_size) {
    return Error{EINVAL,
                 fmt::format("{} has {} sectors, but the cache on it was made with {} blocks: "
                             "use it on a device with smaller sectors",
                             contender.name(), human_size(contender.device->alignment()),
                             human_size(geometry.block_size))};
  }
  return {};
}

// Puts the one to believe first, and leaves out the other if it is stale.
Status choose_between(std::vector<Contender>& pair, Assembly& assembly) {
  const std::string both = fmt::format("{} and {}", pair[0].name(), pair[1].name());
  if (pair[0].superblock.uuid != pair[1].superblock.uuid) {
    return Error{EINVAL, both + " hold different caches: give one, or the two halves of a mirror"};
  }
  if (pair[0].self().uuid == pair[1].self().uuid) {
    return Error{EINVAL, both + " are the same device, or copies of one: give only one of them"};
  }
  const auto went_on = [](const Contender& one, const Contender& other) {
    return one.self().state == MemberState::kActive && one.disowns(other);
  };
  if (went_on(pair[0], pair[1]) && went_on(pair[1], pair[0])) {
    return Error{
        EINVAL,
        both +
            " have each been used without the other, so they no longer agree. "
            "Start with the one that has the data you want alone, then rebuild the other: see "
            "mirror add in bcachectl(1)"};
  }
  if (went_on(pair[1], pair[0]) ||
      (!went_on(pair[0], pair[1]) && pair[1].superblock.sequence > pair[0].superblock.sequence)) {
    std::swap(pair[0], pair[1]);
  }
  if (pair[0].disowns(pair[1]) || pair[1].is_far_behind(pair[0])) {
    assembly.left_out.push_back(pair[1].name() + " is out of date");
    pair.pop_back();
  }
  return {};
}

}  // namespace

Result<Assembly> assemble(const std::vector<Device*>& devices) {
  if (devices.empty() || devices.size() > kMaxDevices) {
    return Error{EINVAL, "a cache has one device, or two for a mirror"};
  }
  Assembly assembly;
  std::vector<Contender> contenders;
  std::optional<Error> problem;
  for (Device* device : devices) {
    std::vector<std::string> damage;
    Result<Superblock> superblock = read_superblock(*device, damage);
    if (!superblock && superblock.error().code == ENOTSUP) return superblock.error();
    if (superblock) {
      contenders.push_back({device, std::move(*superblock), std::move(damage)});
    } else {
      problem = superblock.error();
      assembly.left_out.push_back(problem->message);
    }
  }
  if (contenders.empty()) return *problem;
  if (contenders.size() == 2) TRY(choose_between(contenders, assembly));

  assembly.superblock = contenders[0].superblock;
  const auto& members = assembly.superblock.members;
  const bool is_mirror = assembly.superblock.is_mirror();
  if (!is_mirror && devices.size() > 1) {
    return Error{
        EINVAL,
        fmt::format("the cache on {} is not a mirror: give it alone. "
                    "{} makes it one",
                    contenders[0].name(), advise_new_mirror_half({{contenders[0].device->name()}})),
        Reason::kNotAMirror};
  }
  for (const Contender& contender : contenders) {
    const size_t index = contender.superblock.member_index;
    Status usable = check_fit(contender, assembly.superblock);
    if (members[index].state != MemberState::kActive) {
      usable = Error{EINVAL, contender.name() +
                                 " was still being rebuilt: start with the mirror's other device"};
    }
    if (usable) {
      assembly.members[index] = contender.device;
      assembly.damage.insert(assembly.damage.end(), contender.damage.begin(),
                             contender.damage.end());
    } else {
      problem = usable.error();
      assembly.left_out.push_back(problem->message);
    }
  }
  if (assembly.members == CacheDevices::Members{}) return *problem;
  if (is_mirror && devices.size() == 1)
    assembly.left_out.emplace_back("its other device was not given");
  return assembly;
}

}  // namespace bcache
