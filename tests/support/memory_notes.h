#pragma once

#include <map>
#include <mutex>

#include "engine/io/note_store.h"

namespace bcache::sim {

// What a kill leaves of a host's memory.
struct Ram {
  uint32_t boot = 1;
  std::map<std::string, ByteVector> shared;
  ByteCount room = 1_GiB;  // For each.

  Ram after_reboot() const { return {boot + 1, {}, room}; }
};

// Notes in memory. They are durable at once, so a copy of `content` is what any crash leaves.
class MemoryNotes final : public NoteStore {
 public:
  using Content = Notes;

  explicit MemoryNotes(Content content = {}, const Ram& ram = {}) : content_(std::move(content)) {
    set_ram(ram);
  }

  Ram ram() const {
    Ram ram{boot_, {}, room_};
    for (const auto& [name, region] : regions_)
      ram.shared[name].assign(region->bytes.begin(), region->bytes.end());
    return ram;
  }
  void set_ram(const Ram& ram) {
    boot_ = ram.boot;
    room_ = ram.room;
    regions_.clear();
    for (const auto& [name, bytes] : ram.shared) {
      AlignedBuffer memory = AlignedBuffer::padded(bytes, 1_B);
      const Bytes all = memory.bytes();
      regions_[name] = std::make_shared<Region>(Region{std::move(memory), all});
    }
  }

  Content content() const {
    const std::lock_guard lock(mutex_);
    return content_;
  }
  // Changes fail with EROFS.
  void set_read_only(bool read_only) {
    const std::lock_guard lock(mutex_);
    read_only_ = read_only;
  }

  Result<std::optional<ByteVector>> get(const std::string& name) override {
    const std::lock_guard lock(mutex_);
    const auto note = content_.find(name);
    return note == content_.end() ? std::nullopt : std::optional(note->second);
  }
  Result<Notes> list(const std::string& prefix) override {
    Notes notes = content();
    std::erase_if(notes, [&](const auto& note) { return !note.first.starts_with(prefix); });
    return notes;
  }
  std::string location() const override { return {}; }
  Result<std::optional<ByteVector>> get_at(const std::string& /*location*/,
                                           const std::string& /*name*/) override {
    return std::optional<ByteVector>();
  }
  Status put(const std::string& name, ConstBytes content) override {
    const std::lock_guard lock(mutex_);
    if (read_only_) return Error::from_errno(EROFS, "writing the note " + name);
    content_[name].assign(content.begin(), content.end());
    return {};
  }
  Status remove(const std::string& name) override {
    const std::lock_guard lock(mutex_);
    if (read_only_) return Error::from_errno(EROFS, "removing the note " + name);
    content_.erase(name);
    return {};
  }

  uint32_t boot() const override { return boot_; }
  Result<std::unique_ptr<SharedMemory>> create_memory(const std::string& name, ByteCount capacity,
                                                      const std::string& /*cache*/) override {
    regions_[name] = std::make_shared<Region>(Region{AlignedBuffer(capacity), {}});
    return find_memory(name, 0);
  }
  Result<std::unique_ptr<SharedMemory>> find_memory(const std::string& name,
                                                    uint32_t /*user*/) override {
    return std::unique_ptr<SharedMemory>(regions_.contains(name) ? new Handle(*this, name)
                                                                 : nullptr);
  }

 private:
  struct Region {
    AlignedBuffer memory;
    Bytes bytes;
  };

  class Handle final : public SharedMemory {
   public:
    Handle(MemoryNotes& host, const std::string& name)
        : host_(host), name_(name), region_(host.regions_.at(name)) {}

    Bytes bytes() const override { return region_->bytes; }
    Status resize(ByteCount size) override {
      if (size > host_.room_) return Error::from_errno(ENOSPC, "allocating " + name_);
      const size_t before = std::min(region_->bytes.size(), size.value);
      region_->bytes = region_->memory.bytes().first(size.value);
      std::ranges::fill(region_->bytes.subspan(before), 0xee);
      return {};
    }
    void remove() override { host_.regions_.erase(name_); }

   private:
    MemoryNotes& host_;
    const std::string name_;
    const std::shared_ptr<Region> region_;
  };

  uint32_t boot_ = 0;
  ByteCount room_;
  std::map<std::string, std::shared_ptr<Region>> regions_;
  mutable std::mutex mutex_;
  Content content_;
  bool read_only_ = false;
};

}  // namespace bcache::sim
