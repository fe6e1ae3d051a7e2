#pragma once

#include <map>
#include <mutex>

#include "engine/io/note_store.h"

namespace bcache::sim {

// Notes in memory. They are durable at once, so a copy of `content` is what any crash leaves.
class MemoryNotes final : public NoteStore {
 public:
  using Content = Notes;

  explicit MemoryNotes(Content content = {}) : content_(std::move(content)) {}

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

 private:
  mutable std::mutex mutex_;
  Content content_;
  bool read_only_ = false;
};

}  // namespace bcache::sim
