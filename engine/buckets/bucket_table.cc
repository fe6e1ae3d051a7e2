#include "engine/buckets/bucket_table.h"

namespace bcache {
namespace {

// `sign` is 1, or its two's complement to take the bucket out.
void count(BucketCensus& census, const Bucket& bucket, uint64_t sign) {
  const BucketRecord& record = bucket.record;
  const bool being_filled_to_hold = bucket.holds != 0 && !record.was_opened_for_clean_data();
  if (bucket.metadata) {
    census.metadata += sign;
  } else if (record.use == BucketUse::kFree) {
    census.free += sign;
  } else if (record.is_held() || being_filled_to_hold) {
    census.held += sign;
  } else {
    census.clean += sign;
    if (bucket.holds == 0 && (bucket.condemned || record.live == 0)) census.expendable += sign;
    if (bucket.holds == 0 && record.live == 0) census.empty += sign;
  }
  if (record.dirty != 0 && record.use != BucketUse::kThin) census.dirty += sign;
  census.live += Sector(record.live) * sign;
  census.held_sectors += (Sector(record.dirty) + Sector(record.pinned)) * sign;
}

constexpr uint64_t kTakeOut = UINT64_MAX;

// The counts came from disk, so they may be wrong, and must not wrap.
void adjust(uint16_t& sectors, int64_t by) {
  sectors = static_cast<uint16_t>(std::clamp<int64_t>(sectors + by, 0, UINT16_MAX));
}

}  // namespace

BucketTable::BucketTable(Environment& env, CacheDevices& devices, Journal& journal)
    : env_(env),
      devices_(devices),
      journal_(journal),
      first_(env.geometry.first_bucket()),
      per_page_(node_capacity(env.geometry) / BucketRecord::kEncodedSize) {
  journal.join(*this);
}

template <typename Change>
void BucketTable::update(BucketId id, const Change& change) {
  Member& member = members_[id.device()];
  Bucket& bucket = member.buckets[id.index()];
  count(member.census, bucket, kTakeOut);
  change(bucket);
  count(member.census, bucket, 1);
}

template <typename Visit>
void BucketTable::for_each_bucket(Lock& lock, const Visit& visit) {
  constexpr uint32_t kBetweenPauses = 16384;
  for (size_t device = 0; device < kMaxDevices; ++device) {
    for (uint32_t index = first_; index < size(device); ++index) {
      visit(members_[device], index);
      if (index % kBetweenPauses == 0) const Unlocked let_requests_in(lock);
    }
  }
}

void BucketTable::resize(const Lock& /*lock*/, size_t device, uint32_t buckets) {
  ++evictions_;
  Member& member = members_[device];
  for (uint32_t index = std::max(first_, buckets); index < size(device); ++index) {
    count(member.census, member.buckets[index], kTakeOut);
  }
  const uint32_t first_new = std::max(first_, size(device));
  if (buckets > first_new) member.census.free += buckets - first_new;
  const size_t old_size = size(device);
  member.buckets.reserve(buckets);  // No more than that.
  member.buckets.resize(buckets);
  member.pages.resize(page_count(device));
  // Pages on disk may have records from before the device was last shrunk.
  for (size_t page = old_size / per_page_; old_size != 0 && page < page_count(device); ++page) {
    member.pages[page] = PageState::kOutdated;
  }
  for (std::vector<BucketId>* changed : {&in_open_entry_, &unstaged_})
    std::erase_if(*changed, [&](BucketId id) { return !contains(id); });
}

bool BucketTable::is_live(const Pointer& pointer) const {
  if (!contains(pointer.bucket) || !devices_.present(pointer.bucket.device())) return false;
  const Bucket& bucket = members_[pointer.bucket.device()].buckets[pointer.bucket.index()];
  const std::atomic_ref generation(const_cast<uint16_t&>(bucket.record.generation));
  return generation.load(std::memory_order_relaxed) == pointer.generation;
}

bool BucketTable::keep_live_pointers(Extent& extent) const {
  if (!extent.has_data()) return true;
  extent.pointers.keep_if([&](const Pointer& pointer) { return is_live(pointer); });
  return !extent.pointers.empty();
}

void BucketTable::note_change(Member& member, uint32_t index) const {
  member.buckets[index].differs_from_page = true;
  PageState& page = member.pages[index / per_page_];
  if (page == PageState::kSaved) page = PageState::kChanged;
}

void BucketTable::journal(const Lock& lock, BucketId id) {
  Member& member = members_[id.device()];
  note_change(member, id.index());
  Bucket& bucket = member.buckets[id.index()];
  if (!bucket.is_unstaged) unstaged_.push_back(id);
  bucket.is_unstaged = true;
  if (bucket.in_open_entry) return;
  bucket.in_open_entry = true;
  in_open_entry_.push_back(id);
  journal_.expect(lock, kBucketRecordCost);
}

void BucketTable::contribute(const Lock& /*lock*/, Encoder& records) {
  for (const BucketId id : in_open_entry_) {
    Bucket& bucket = members_[id.device()].buckets[id.index()];
    bucket.in_open_entry = bucket.is_unstaged = false;
    encode_record(records, BucketUpdate{id, bucket.record});
  }
  in_open_entry_.clear();
  unstaged_.clear();
}

void BucketTable::contribute_to_stage(const Lock& /*lock*/, Encoder& records) {
  if (!env_.runtime.upholds(Rule::kStageStates)) return;
  for (const BucketId id : unstaged_) {
    Bucket& bucket = members_[id.device()].buckets[id.index()];
    bucket.is_unstaged = false;
    encode_record(records, BucketUpdate{id, bucket.record});
  }
  unstaged_.clear();
}

void BucketTable::open(const Lock& lock, BucketId id, BucketUse use, bool is_first_to_go) {
  update(id, [&](Bucket& bucket) {
    INVARIANT(bucket.record.use == BucketUse::kFree && !bucket.metadata);
    bucket.record.use = use;
    const bool is_worthless =
        is_first_to_go || env_.settings.replacement.get() == Replacement::kFrequency;
    bucket.record.last_used = clock(lock) - (is_worthless ? worth_scale(lock).worthless() : 0);
  });
  journal(lock, id);
  if (!is_first_to_go) begin_probation(lock, id);
}

// However little it is worth, new data gets a chance to be read: it may be ahead of a stream.
void BucketTable::begin_probation(const Lock& lock, BucketId id) {
  constexpr uint64_t kProbationShare = 16;
  probation_.push_back(id);
  members_[id.device()].buckets[id.index()].on_probation = true;
  while (probation_.size() >
         capacity(lock) / env_.geometry.bucket_sectors() / kProbationShare + 1) {
    const BucketId oldest = probation_.front();
    probation_.pop_front();
    if (contains(oldest)) members_[oldest.device()].buckets[oldest.index()].on_probation = false;
  }
}

void BucketTable::invalidate(const Lock& lock, BucketId id) {
  update(id, [&](Bucket& bucket) {
    BucketRecord& record = bucket.record;
    INVARIANT(!record.is_held() && bucket.holds == 0 && !bucket.metadata);
    const auto next =
        static_cast<uint16_t>((record.generation + 1) & env_.geometry.generation_mask());
    std::atomic_ref(record.generation).store(next, std::memory_order_relaxed);
    ++evictions_;
    if (next == 0) ++laps_;
    if (record.live != 0) ++lost_buckets_;
    record.live = 0;
    record.use = BucketUse::kFree;
    bucket.hot = 0;
    bucket.evacuating = false;
    bucket.spared = false;
    bucket.leaving = false;
    bucket.condemned = false;
  });
  journal(lock, id);
  last_eviction_ = journal_.open_sequence(lock);
}

void BucketTable::account(const Lock& lock, const Extent& extent, int sign) {
  const int64_t sectors = sign * static_cast<int64_t>(extent.range.length().value);
  for (const Pointer& pointer : extent.pointers) {
    // Only damage could leave a live pointer into a free bucket.
    if (!is_live(pointer) || at(lock, pointer.bucket).record.use == BucketUse::kFree) continue;
    update(pointer.bucket, [&](Bucket& bucket) {
      adjust(bucket.record.live, sectors);
      if (extent.dirty) {
        adjust(bucket.record.dirty, sectors);
      } else if (extent.pinned) {
        adjust(bucket.record.pinned, sectors);
      }
    });
    journal(lock, pointer.bucket);
  }
}

void BucketTable::hold(const Lock& /*lock*/, const Copies<Pointer>& pointers) {
  for (const Pointer& pointer : pointers) update(pointer.bucket, [](Bucket& b) { ++b.holds; });
}

void BucketTable::release(const Lock& /*lock*/, const Copies<Pointer>& pointers) {
  for (const Pointer& pointer : pointers) update(pointer.bucket, [](Bucket& b) { --b.holds; });
}

void BucketTable::set_metadata(const Lock& /*lock*/, BucketId id, bool metadata) {
  update(id, [&](Bucket& bucket) { bucket.metadata = metadata; });
}

void BucketTable::set_leaving(const Lock& /*lock*/, BucketId id, bool leaving) {
  update(id, [&](Bucket& bucket) { bucket.leaving = leaving; });
}

void BucketTable::begin_evacuating(const Lock& /*lock*/, BucketId id) {
  update(id, [](Bucket& bucket) { bucket.evacuating = bucket.record.use != BucketUse::kFree; });
}

void BucketTable::spare(const Lock& /*lock*/, BucketId id) {
  update(id, [](Bucket& bucket) {
    bucket.spared = true;
    bucket.hot = 0;
  });
}

void BucketTable::finish_evacuating(const Lock& /*lock*/, BucketId id) {
  update(id, [](Bucket& bucket) {
    bucket.evacuating = false;
    bucket.condemned = !bucket.record.is_held() && !bucket.spared;
    bucket.spared = false;
  });
}

void BucketTable::restore(const Lock& /*lock*/, BucketId id, const BucketRecord& record) {
  update(id, [&](Bucket& bucket) { bucket.record = record; });
  note_change(members_[id.device()], id.index());
}

Sector BucketTable::tick() const {
  constexpr uint64_t kTicksPerBucket = 8;
  return env_.geometry.bucket_sectors() / kTicksPerBucket;
}

uint32_t BucketTable::clock(const Lock& /*lock*/) const {
  return static_cast<uint32_t>(traffic_ / tick());
}

void BucketTable::set_clock(const Lock& /*lock*/, uint32_t clock) { traffic_ = tick() * clock; }

void BucketTable::catch_up_clock(const Lock& lock, const BucketRecord& record) {
  if (record.use != BucketUse::kFree && static_cast<int32_t>(record.last_used - clock(lock)) > 0)
    set_clock(lock, record.last_used);
}

uint32_t BucketTable::age(const Lock& lock, const Bucket& bucket) const {
  return clock(lock) - bucket.record.last_used;
}

uint32_t BucketTable::age_of_oldest_dirty(const Lock& lock) const {
  constexpr uint32_t kSampled = 4096;
  std::vector<uint32_t> ages;
  for (size_t device = 0; device < kMaxDevices; ++device) {
    const std::vector<Bucket>& buckets = members_[device].buckets;
    for (size_t i = first_; devices_.present(device) && i < buckets.size();
         i += buckets.size() / kSampled + 1) {
      const BucketRecord& record = buckets[i].record;
      if (record.dirty != 0 && record.use != BucketUse::kThin)
        ages.push_back(age(lock, buckets[i]));
    }
  }
  if (ages.empty()) return 0;
  const auto quartile = ages.begin() + static_cast<ptrdiff_t>(ages.size() * 3 / 4);
  std::nth_element(ages.begin(), quartile, ages.end());
  return *quartile;
}

void BucketTable::note_hit(const Lock& lock, const Extent& extent) {
  if (!extent.has_data()) return;
  note_traffic(lock, extent.range.length());
  if (env_.settings.replacement.get() != Replacement::kLru) return;
  for (const Pointer& pointer : extent.pointers) {
    members_[pointer.bucket.device()].buckets[pointer.bucket.index()].record.last_used =
        clock(lock);
  }
}

Sector BucketTable::capacity(const Lock& /*lock*/) const {
  uint64_t buckets = 0;
  for (size_t device = 0; device < kMaxDevices; ++device) {
    if (devices_.present(device)) buckets += members_[device].census.total();
  }
  return env_.geometry.bucket_sectors() * std::max<uint64_t>(buckets, 1);
}

WorthScale BucketTable::worth_scale(const Lock& lock) const {
  return WorthScale::of(env_.geometry.bucket_sectors(), capacity(lock) / tick());
}

void BucketTable::add_worth(const Lock& lock, BucketId id, double worth) {
  // Rounds up as often as the fraction says, or many small gains would come to nothing.
  constexpr uint32_t kGoldenStep = 0x9e3779b9;
  const double fraction = (dither_ += kGoldenStep) / (UINT32_MAX + 1.0);
  Bucket& bucket = members_[id.device()].buckets[id.index()];
  const double younger = worth_scale(lock).after_gaining(age(lock, bucket), worth);
  bucket.record.last_used = clock(lock) - static_cast<uint32_t>(younger + fraction);
}

void BucketTable::add_hot(const Lock& /*lock*/, BucketId id, Sector turned_hot) {
  adjust(members_[id.device()].buckets[id.index()].hot, static_cast<int64_t>(turned_hot.value));
}

uint16_t BucketTable::generations_in_use(const Bucket& bucket) const {
  return static_cast<uint16_t>(bucket.record.generation - bucket.record.oldest_generation) &
         env_.geometry.generation_mask();
}

void BucketTable::begin_sweep(Lock& lock) {
  for_each_bucket(lock, [](Member& member, uint32_t index) {
    member.buckets[index].swept_generation = member.buckets[index].record.generation;
  });
}

void BucketTable::finish_sweep(Lock& lock) {
  for_each_bucket(lock, [&](Member& member, uint32_t index) {
    Bucket& bucket = member.buckets[index];
    if (bucket.record.oldest_generation == bucket.swept_generation) return;
    bucket.record.oldest_generation = bucket.swept_generation;
    note_change(member, index);
  });
}

size_t BucketTable::page_count(size_t device) const {
  return (size(device) + per_page_ - 1) / per_page_;
}

std::span<Bucket> BucketTable::buckets_of(size_t device, size_t page) {
  const std::span<Bucket> rest = std::span(members_[device].buckets).subspan(page * per_page_);
  return rest.first(std::min(rest.size(), per_page_));
}

bool BucketTable::page_changed(const Lock& /*lock*/, size_t device, size_t page) const {
  return members_[device].pages[page] != PageState::kSaved;
}

void BucketTable::outdate_page(const Lock& /*lock*/, size_t device, size_t page) {
  members_[device].pages[page] = PageState::kOutdated;
}

std::optional<std::vector<BucketUpdate>> BucketTable::save_patches(const Lock& /*lock*/,
                                                                   size_t device, size_t page,
                                                                   size_t most) {
  // Patches are written again at every checkpoint, so a page is soon the cheaper.
  constexpr size_t kBucketsPerPatch = 8;
  PageState& state = members_[device].pages[page];
  if (state == PageState::kOutdated) return std::nullopt;
  std::vector<BucketUpdate> patches;
  size_t index = page * per_page_;
  for (const Bucket& bucket : buckets_of(device, page)) {
    if (bucket.differs_from_page) patches.push_back({BucketId::on(device, index), bucket.record});
    if (patches.size() > std::min(most, per_page_ / kBucketsPerPatch)) return std::nullopt;
    ++index;
  }
  state = PageState::kSaved;
  return patches;
}

ByteVector BucketTable::save_page(const Lock& /*lock*/, size_t device, size_t page) {
  ByteVector payload;
  Encoder out(payload);
  for (Bucket& bucket : buckets_of(device, page)) {
    bucket.record.encode(out);
    bucket.differs_from_page = false;
  }
  members_[device].pages[page] = PageState::kSaved;
  return payload;
}

// A page may be shorter or longer than the table now is, if the cache has been resized.
Status BucketTable::restore_page(const Lock& lock, size_t device, size_t page, ConstBytes payload) {
  Decoder in(payload);
  for (size_t index = page * per_page_; !in.rest().empty(); ++index) {
    const BucketRecord record = BucketRecord::decode(in, env_.geometry);
    if (!in.ok()) return Error{kDamaged, "a page of the bucket table is invalid"};
    if (const BucketId id = BucketId::on(device, index); contains(id)) restore(lock, id, record);
  }
  for (Bucket& bucket : buckets_of(device, page)) bucket.differs_from_page = false;
  members_[device].pages[page] = PageState::kSaved;
  return {};
}

}  // namespace bcache
