#include "engine/set/observer.h"

namespace bcache {

Result<Observation> Observer::observe(VolumeId id, Attachment& attachment) {
  Observation seen{request_.kind, request_.identity, request_.is_continued};
  std::vector<Place>& places = seen.identity.places;
  if (claimant_.is_dirty())
    places = places_as_noted(notes_, places, claimant_.cache, *claimant_.volume);
  attachment.places = places;
  TRY(ask_host(seen));
  if (!request_.backing) return seen;
  TRY(open(id, seen, attachment));
  BackingLink& link = *attachment.link;
  seen.size = link.size();
  if (const BackingInfo info = link.info(); info.has_strong_validator())
    seen.reading = {.stamp = {info.validator, info.validator, info.packed_size},
                    .is_validator = true};

  const std::optional<VolumeRecord>& volume = claimant_.volume;
  if (!request_.has_header() && !request_.is_said_to_be_plain) TRY(look_for_header(link, seen));
  if (!volume) return seen;

  // Samples cannot save clean data that nothing vouches for, and add nothing to a file's exact
  // times. A few are enough at a restart, and beside a validator, which some servers make of a time
  // in whole seconds.
  const Evidence& evidence = volume->evidence;
  const bool is_exact = evidence.stamp.seal != 0 &&
                        compare_stamp(evidence.stamp, {}, seen.reading) == StampChange::kNone;
  const bool needs_few = is_exact ? seen.reading.is_validator : seen.is_continued;
  const size_t reads = needs_few ? 4 : is_exact ? 0 : SIZE_MAX;
  const bool may_matter = is_exact || volume->dirty || evidence.lease || request_.has_header() ||
                          !seen.identity.id.empty() || seen.is_continued;
  const bool is_spared = is_exact && evidence.stamp.size && link.info().is_costly_to_sample();
  if (may_matter && reads != 0 && !is_spared)
    seen.samples = check_fingerprint(runtime_, link, evidence.samples, reads, reads);
  return seen;
}

Status Observer::ask_host(Observation& seen) {
  const HostAccess& host = request_.host;
  const Status locked = host.lock(claimant_.is_dirty() ? LockMode::kExclusive : LockMode::kShared);
  const Result<OwnerNotes> notes = find_owners(notes_, seen.identity.places);
  for (const auto& [name, note] : notes ? *notes : OwnerNotes()) {
    seen.notes.push_back(note);
    if (!locked && note.state == OwnerState::kIncomplete && note.cache != claimant_.cache)
      return Error{locked.error().code,
                   locked.error().message + ". It was last served with " + note.describe()};
  }
  TRY(locked);
  const Result<std::vector<ByteVector>> marks = host.marks();
  if (!notes || !marks)
    return (notes ? marks.error() : notes.error())
        .during("cannot tell whether the backing is complete");
  for (const ByteVector& mark : *marks)
    seen.marks.push_back(OwnerRecord::decode(mark, OwnerState::kIncomplete));
  const Result<StampReading> reading = host.stamp();
  TRY(reading);
  seen.reading = *reading;
  return {};
}

Status Observer::open(VolumeId id, Observation& seen, Attachment& attachment) {
  std::shared_ptr<Backing> backing = request_.backing;
  if (request_.kind == BackingKind::kLabelled) {
    auto opened = LabelledBacking::open(runtime_, settings_, backing);
    TRY(opened);
    backing = attachment.label = std::move(*opened);
    seen.label = attachment.label->as_found();
  } else if (request_.kind == BackingKind::kJournaled) {
    const std::optional<VolumeRecord>& known = claimant_.volume;
    const ByteCount end = known && known->epochs ? known->size + known->epochs->reserved : 0_B;
    const bool has_not_grown = end && end >= backing->info().size;
    auto opened = JournaledBacking::open(
        runtime_, settings_, backing, counters_,
        {request_.reserved, request_.disk_size, claimant_.cache, request_.host_name, end});
    TRY(opened);
    backing = attachment.journaled = std::move(*opened);
    seen.journal = attachment.journaled->as_found();
    // A size= from before a growth ends in blank disk, where bcache-disk-size would put a journal.
    if (!seen.journal && has_not_grown && known->epochs->tenures.current != 0 &&
        request_.is_remote && request_.disk_size && !request_.force_run &&
        known->identity.address == request_.identity.address && !known->dirty) {
      return Error{ESTALE,
                   "the backing had a journal when this cache last saw it, and ends with none. If "
                   "it has grown, give its new size. If the journal was removed on purpose, start "
                   "once with bcache-force-run=true"};
    }
  }
  if (backing->info().size > to_bytes(VolumeId::kLongest))
    return Error{EFBIG, "the backing is too large to cache"};
  attachment.link = std::make_unique<BackingLink>(runtime_, settings_, backing, id, counters_);
  return {};
}

// A disk with bad sectors is served all the same.
Status Observer::look_for_header(BackingLink& link, Observation& seen) {
  const std::optional<VolumeRecord>& volume = claimant_.volume;
  const BackingIdentity& now = seen.identity;
  const bool was_plain = volume && volume->kind() == BackingKind::kPlain &&
                         volume->size == link.size() &&
                         (volume->identity.medium != 0 ? volume->identity.medium == now.medium
                                                       : volume->identity.address == now.address);
  const StampChange change =
      was_plain ? compare_stamp(volume->evidence.stamp, volume->evidence.lease, seen.reading)
                : StampChange::kModified;
  const bool may_be_guests = change != StampChange::kModified;
  const bool is_unchanged = may_be_guests && (volume->dirty || change != StampChange::kUnknown ||
                                              (!now.id.empty() && now.id == volume->identity.id));
  if (is_unchanged || link.size() < BackingLabel::kPlace.end) return {};
  ByteVector label(BackingLabel::kPlace.length().value);
  ByteVector last(kSectorSize.value);
  for (const auto& [offset, bytes] :
       {std::pair(BackingLabel::kPlace.begin, Bytes(label)),
        {to_bytes(JournalLayout::header_of(link.size()).begin), last}}) {
    Status read = link.inspect(link.sectors_covering(ByteRange::at(offset, size_of(bytes))), bytes);
    if (!read && is_outage(read.error())) return read;
  }
  // A guest may have written a header too, but its Linux writes no token.
  const auto is_strangers = [&](OwnerState state, bool has_token) {
    return !may_be_guests || (state != OwnerState::kComplete && has_token);
  };
  const auto journal = JournalHeader::decode(last);
  if (journal && *journal && (*journal)->layout.backing_size == link.size() &&
      is_strangers((*journal)->state(), true))
    seen.unasked_header = BackingKind::kJournaled;
  if (const auto found = BackingLabel::decode(label);
      found && is_strangers(found->owner_record().state, found->owner_record().run != 0))
    seen.unasked_header = BackingKind::kLabelled;
  return {};
}

Status precheck_for_new_cache(Runtime& runtime, const Settings& settings, NoteStore& notes,
                              const AttachRequest& request) {
  const Claimant nobody{
      .cache = Uuid::generate(runtime), .force_run = request.force_run, .now = runtime.wall_time()};
  Counters<VolumeCounter> uncounted;
  Attachment attachment;
  const Result<Observation> seen =
      Observer(runtime, settings, notes, uncounted, request, nobody).observe({}, attachment);
  TRY(seen);
  if (request.has_header() && !request.backing) return {};  // All else waits for what that says.
  TRY(decide(nobody, *seen));
  return attachment.journaled ? attachment.journaled->prepare({}) : Status();
}

}  // namespace bcache
