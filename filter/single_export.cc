#include "filter/export_set.h"

namespace bcache {
namespace {

class SingleExport final : public ExportSet {
 public:
  explicit SingleExport(const Site& site) : site_(site) {}

  Status connect(Connection& connection, const std::string& /*name*/, bool read_only) override {
    const Lock lock(mutex_);
    TRY(reach_backing(read_only));
    connection.volume = attachment_->volume();
    connection.description = attachment_->pool().description();
    connection.writable = !read_only && attachment_->allow_writes();
    return {};
  }

  void disconnect(Connection& connection) override { connection.volume.reset(); }

  Result<std::shared_ptr<Volume>> volume(const std::string& name, ControlHost::Use use) override {
    if (!name.empty()) {
      return Error{ENOTCONN, backing_title(name) + " is served only with bcache-exports=per-name"};
    }
    const Lock lock(mutex_);
    TRY(reach_backing(true));
    if (attachment_->wants_writes(use)) {
      TRY(reach_backing(false));
      attachment_->allow_writes();
    }
    TRY(attachment_->check_usable(use));
    return attachment_->volume();
  }

  void apply_on_exit() override {
    const Lock lock(mutex_);
    if (attachment_) attachment_->apply_on_exit();
  }

  void release_all() override {
    const Lock lock(mutex_);
    if (!attachment_) return;
    attachment_->release();
    attachment_->pool().close();
  }

 private:
  Status reach_backing(bool read_only) {
    if (!attachment_) {
      auto attachment = std::make_unique<Attachment>(site_, "");
      TRY(attachment->pool().open_shared(read_only));
      TRY(attachment->attach());
      attachment_ = std::move(attachment);
    } else if (!read_only && !opened_for_writing_) {
      TRY(attachment_->pool().open_shared(false));
    }
    opened_for_writing_ |= !read_only;
    return {};
  }

  const Site site_;
  Mutex mutex_;
  std::unique_ptr<Attachment> attachment_;  // Null until a backing has been accepted.
  bool opened_for_writing_ = false;
};

}  // namespace

std::unique_ptr<ExportSet> ExportSet::single(const Site& site) {
  return std::make_unique<SingleExport>(site);
}

}  // namespace bcache
