#include "filter/identity/occupancy.h"

#include <fcntl.h>

namespace bcache {
namespace {

// A place has a lock for each. Its servers share kServing, and one alone has kWriting.
enum class Use { kServing, kWriting };

constexpr unsigned kPartBits = 21;
constexpr unsigned kDiskBits = 40;

// A part is one byte of its disk's range.
struct flock lock_for(Place place, Use use, short type) {
  constexpr uint64_t kParts = uint64_t{1} << kPartBits;
  const uint64_t range = place.disk % (uint64_t{1} << kDiskBits) * 2 + static_cast<uint64_t>(use);
  struct flock lock {};
  lock.l_type = type;
  lock.l_whence = SEEK_SET;
  lock.l_start = static_cast<off_t>(range * kParts + place.part % kParts);
  lock.l_len = place.part == 0 ? kParts : 1;
  return lock;
}

std::vector<struct flock> locks_for(const std::vector<Place>& places, Occupation occupation) {
  std::vector<struct flock> locks;
  for (const Place place : places) {
    if (occupation == Occupation::kReader) locks.push_back(lock_for(place, Use::kServing, F_RDLCK));
    if (occupation == Occupation::kSole) locks.push_back(lock_for(place, Use::kServing, F_WRLCK));
    if (occupation != Occupation::kReader) locks.push_back(lock_for(place, Use::kWriting, F_WRLCK));
  }
  return locks;
}

Error in_the_way(Occupation occupation) {
  const char* const why = occupation == Occupation::kReader
                              ? "in writeback mode, so it may be incomplete"
                          : occupation == Occupation::kWriter ? "and writes to it"
                                                              : "and would not see the dirty data";
  return {EBUSY, std::string("the backing is in use: another server on this host serves it ") +
                     why + ". Connect to that server, or stop it first"};
}

}  // namespace

Status Occupancy::open(const std::string& state_directory) {
  const std::string path = state_directory + "/locks";
  FileDescriptor file(::open(path.c_str(), O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0600));
  if (!file) return file_error("opening", path);
  file_ = std::move(file);
  return {};
}

Status Occupancy::Seat::take(Occupation occupation) {
  const Lock lock(occupancy_.mutex_);
  if (!is_seated_) {
    for (const Place place : places_) {
      if (occupancy_.seated_.contains({place.disk, place.part}))
        return Error{EBUSY, "the backing is in use under another export name"};
    }
    for (const Place place : places_) occupancy_.seated_.insert({place.disk, place.part});
    is_seated_ = true;
  }
  for (struct flock& wanted : locks_for(places_, occupation)) {
    // Any other failure is that of a filesystem without locks, or of a file that is not open.
    if (fcntl(occupancy_.file_.get(), F_OFD_SETLK, &wanted) != 0 &&
        (errno == EAGAIN || errno == EACCES)) {
      return in_the_way(occupation);
    }
  }
  return {};
}

Status Occupancy::Seat::check(Occupation occupation) const {
  for (struct flock& wanted : locks_for(places_, occupation)) {
    if (fcntl(occupancy_.file_.get(), F_OFD_GETLK, &wanted) == 0 && wanted.l_type != F_UNLCK)
      return in_the_way(occupation);
  }
  return {};
}

Occupancy::Seat::~Seat() {
  const Lock lock(occupancy_.mutex_);
  if (!is_seated_) return;
  for (struct flock& held : locks_for(places_, Occupation::kSole)) {
    held.l_type = F_UNLCK;
    fcntl(occupancy_.file_.get(), F_OFD_SETLK, &held);
  }
  for (const Place place : places_) occupancy_.seated_.erase({place.disk, place.part});
}

}  // namespace bcache
