#include "engine/io/file_note_store.h"

#include <gtest/gtest.h>

#include "tests/unit/temporary_directory.h"

namespace bcache {
namespace {

class FileNoteStoreTest : public testing::Test {
 protected:
  std::optional<ByteVector> found_later(const std::string& name) const {
    return *FileNoteStore(state_).get(name);
  }

  const TemporaryDirectory directory_;
  const std::string state_ = directory_ / "state/bcache";
  const ByteVector content_ = {0, '\n', ' ', 0xff};
  FileNoteStore notes_{state_};
};

TEST_F(FileNoteStoreTest, CreatesNothingUntilANoteIsPut) {
  EXPECT_EQ(*notes_.get("a"), std::nullopt);
  EXPECT_TRUE(notes_.remove("a"));
  EXPECT_TRUE(std::filesystem::is_empty(directory_.path()));
}

TEST_F(FileNoteStoreTest, TheLastChangeToEachNoteCounts) {
  ASSERT_TRUE(notes_.put("a", ByteVector{1}));
  ASSERT_TRUE(notes_.put("a", content_));
  ASSERT_TRUE(notes_.put("empty", {}));
  ASSERT_TRUE(notes_.put("gone", content_));
  ASSERT_TRUE(notes_.remove("gone"));
  EXPECT_EQ(found_later("a"), content_);
  EXPECT_EQ(found_later("empty"), ByteVector());
  EXPECT_EQ(found_later("gone"), std::nullopt);

  ASSERT_TRUE(notes_.remove("a"));
  ASSERT_TRUE(notes_.remove("empty"));
  EXPECT_TRUE(std::filesystem::is_empty(state_ + "/notes"));
}

TEST_F(FileNoteStoreTest, ATornChangeCostsOnlyItself) {
  ASSERT_TRUE(notes_.put("a", content_));
  ASSERT_TRUE(notes_.put("a", ByteVector{1, 2, 3}));
  const std::string path = state_ + "/notes";
  std::filesystem::resize_file(path, std::filesystem::file_size(path) - 5);
  ASSERT_TRUE(notes_.put("b", content_));
  EXPECT_EQ(found_later("a"), content_);
  EXPECT_EQ(found_later("b"), content_);
}

TEST_F(FileNoteStoreTest, AHeldStoreWorksWhenItsDirectoryIsOutOfReach) {
  ASSERT_TRUE(notes_.hold_open());
  // A loop of links keeps root out too.
  std::filesystem::rename(state_, directory_ / "moved");
  std::filesystem::create_symlink(state_, state_);
  ASSERT_FALSE(FileNoteStore(state_).put("a", content_));

  ASSERT_TRUE(notes_.put("a", content_));
  EXPECT_EQ(*FileNoteStore(directory_ / "moved").get("a"), content_);
}

}  // namespace
}  // namespace bcache
