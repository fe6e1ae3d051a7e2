// Whether a backing is the one that a volume was cached from, as the cache left it.
//
// Any one difference makes it changed. It is the same only if something speaks for that as well:
// finding no difference is not enough.
//
//   evidence                      if it differs            if it agrees
//   ---------------------------   ----------------------   -----------------------------------
//   label, or journal's header    changed                  same; names are not asked
//   bcache-id                     changed                  excuses unknown parameters
//   filters below, address        changed                  -
//   unknown parameters            cannot tell              -
//   medium                        changed                  same
//   a file's stamp                changed, or a resize     same
//   a URL's stamp                 clean data is dropped    same
//   witnesses, and clean data     changed                  same, unless all are blank and the
//                                                          name may have passed to another disk
//
//   verdict       clean data   dirty data
//   -----------   ----------   -----------------------------------------------
//   same          kept         served and written back
//   changed       dropped      the backing is refused, until `attach --force`
//   cannot tell   dropped      likewise
#pragma once

#include "engine/base/advice.h"
#include "engine/format/manifest.h"

namespace bcache {

// So many places with data are enough to know a disk by.
inline constexpr uint32_t kEnoughWithData = 4;

// What reading the backing has shown. All but `matches` count 4 KiB blocks.
struct Testimony {
  uint32_t matches = 0;
  uint32_t matches_with_data = 0;       // Those that are not zeroes, which any disk may have.
  uint32_t sure_matches_with_data = 0;  // Those of them where a mismatch would have contradicted.
  uint32_t unsure_mismatches = 0;       // Of witnesses that we may have overwritten.
  std::optional<ByteCount> contradiction;  // An offset that is not as we left it.

  bool is_outvoted() const {
    return unsure_mismatches > matches_with_data && sure_matches_with_data < kEnoughWithData;
  }
};

// A backing as it is now. Whatever is not known yet is left out, and counts for nothing.
struct Sighting {
  enum class Label { kNone, kOurs, kOther };

  BackingIdentity identity;
  Stamp stamp;
  bool stamp_is_remote = false;  // As in StampSource.
  std::optional<ByteCount> size;
  Label label = Label::kNone;
  bool was_resized = false;  // Though it may have its old size again.
  bool was_taken_over = false;
  std::vector<RunId> writers;  // See writers.h.
  std::optional<Testimony> content;
};

enum class Verdict { kSame, kChanged, kCannotTell };

struct Judgement {
  Verdict verdict = Verdict::kSame;
  // Why the clean data must go; empty if it need not. Even the same backing can have a reason,
  // such as a new size.
  std::string reason;

  bool drops_clean() const { return !reason.empty(); }
};

// Without `now.content`, kSame means only that nothing speaks against it so far.
Judgement judge(const VolumeRecord& record, const Sighting& now);

// Whether, once we have written to its backing, only the content can show that to be the same.
bool is_known_by_samples(const VolumeRecord& record);

// Whether the stamp alone shows that nothing has been written since `then`.
bool stamp_vouches(const Stamp& then, const Stamp& now);
// Whether it shows that something has.
bool stamp_contradicts(const Stamp& then, const Stamp& now);

// "the backing", or with its export's name, for messages.
std::string describe_backing(const VolumeRecord& record);
// The refusal of a backing by a dirty volume, with the ways out.
Error refusal_of(const VolumeRecord& record, const Judgement& judgement, const Subject& subject);

}  // namespace bcache
