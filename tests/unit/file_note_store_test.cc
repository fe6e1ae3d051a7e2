#include "engine/io/file_note_store.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <gtest/gtest.h>
#include <sys/file.h>
#include <sys/syscall.h>

#include <atomic>
#include <functional>
#include <thread>

#include "tests/unit/temporary_directory.h"

namespace {

thread_local std::function<void()> on_sync;

}  // namespace

// Takes the place of the C library's, so that a test can see the states that a file passes through.
extern "C" int fdatasync(int fd) {  // NOLINT(readability-inconsistent-declaration-parameter-name)
  if (on_sync) on_sync();
  return static_cast<int>(syscall(SYS_fdatasync, fd));
}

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

TEST_F(FileNoteStoreTest, ReadsTheLinesOfTheFirstRelease) {
  std::filesystem::create_directories(state_);
  std::ofstream(state_ + "/notes") << "\na =000a20ff cd99a1666f1512ed\n"
                                      "\nb =01 37509f610eda8e9a\n"
                                      "\nb - 59446fd1ef87b8f7\n";
  EXPECT_EQ(*notes_.list(""), (NoteStore::Notes{{"a", content_}}));
}

class NoteCompactionTest : public FileNoteStoreTest {
 protected:
  std::string log() const { return *read_whole_file(open_log(), path_); }
  FileDescriptor open_log() const { return FileDescriptor(open(path_.c_str(), O_RDONLY)); }

  NoteStore::Notes notes_in(const std::string& text) const {
    std::filesystem::create_directory(directory_ / "copy");
    std::ofstream(directory_ / "copy/notes") << text;
    return *FileNoteStore(directory_ / "copy").list("");
  }

  const std::string path_ = state_ + "/notes";
  const ByteVector large_ = ByteVector(400, 7);
};

TEST_F(NoteCompactionTest, TheLogStaysShortWhileOtherNotesStand) {
  ASSERT_TRUE(notes_.hold_open());
  ASSERT_TRUE(notes_.put("standing", content_));
  // Only the held descriptor is left, as after privileges are dropped.
  std::filesystem::rename(state_, directory_ / "moved");
  std::filesystem::create_symlink(state_, state_);
  for (int i = 0; i < 50; ++i) {
    const std::string name = fmt::format("passing-{}", i);
    ASSERT_TRUE(notes_.put(name, large_));
    ASSERT_EQ(*notes_.get(name), large_);
    ASSERT_TRUE(notes_.remove(name));
    ASSERT_LT(std::filesystem::file_size(directory_ / "moved/notes"), 20U << 10);
  }
  EXPECT_EQ(*notes_.list(""), (NoteStore::Notes{{"standing", content_}}));
}

TEST_F(NoteCompactionTest, APowerCutAtAnyStepChangesNoNote) {
  // The overwrite will spoil the removal of "dead" or the last put of "changed" in one sector, and
  // may leave their first puts in another.
  ASSERT_TRUE(notes_.put("changed", ByteVector{1}));
  ASSERT_TRUE(notes_.put("dead", content_));
  ASSERT_TRUE(notes_.put("standing", large_));
  ASSERT_TRUE(notes_.remove("dead"));
  ASSERT_TRUE(notes_.put("changed", large_));

  // What each sync made durable, during the put that compacts.
  std::vector<std::string> synced;
  for (size_t before = 0; log().size() > before;) {
    before = log().size();
    synced.clear();
    on_sync = [&] { synced.push_back(log()); };
    const Status status = notes_.put("busy", large_);
    on_sync = nullptr;
    ASSERT_TRUE(status);
    ASSERT_LT(before, 1U << 16);
  }
  const NoteStore::Notes expected{{"busy", large_}, {"changed", large_}, {"standing", large_}};
  ASSERT_EQ(synced.back(), log());

  constexpr size_t kSector = 512;
  for (size_t step = 1; step < synced.size(); ++step) {
    const std::string& before = synced[step - 1];
    const std::string& after = synced[step];
    std::vector<size_t> changed;
    for (size_t at = 0; at < after.size(); at += kSector) {
      const size_t length = std::min(kSector, after.size() - at);
      if (at >= before.size() || before.compare(at, length, after, at, length) != 0) {
        changed.push_back(at);
      }
    }
    ASSERT_LE(changed.size(), 12U);
    // Any of the changed sectors may have arrived, under the old length or the new.
    for (unsigned arrived = 0; arrived < 1U << changed.size(); ++arrived) {
      std::string text = before;
      text.resize(std::max(before.size(), after.size()));
      for (size_t i = 0; i < changed.size(); ++i) {
        if ((arrived >> i & 1) != 0) after.copy(&text[changed[i]], kSector, changed[i]);
      }
      ASSERT_EQ(notes_in(text.substr(0, before.size())), expected) << step << " " << arrived;
      ASSERT_EQ(notes_in(text.substr(0, after.size())), expected) << step << " " << arrived;
    }
  }
}

TEST_F(NoteCompactionTest, AReaderWaitsForWhoeverIsRewritingTheLog) {
  ASSERT_TRUE(notes_.put("a", content_));
  const std::string whole = log();
  const FileDescriptor writer = open_log();
  ASSERT_EQ(flock(writer.get(), LOCK_EX), 0);
  std::filesystem::resize_file(path_, 0);

  std::atomic<bool> done = false;
  std::thread reader([&] {
    EXPECT_EQ(found_later("a"), content_);
    done = true;
  });
  const std::string waiting = fmt::format("-> FLOCK  ADVISORY  READ {} ", getpid());
  while (!done && read_kernel_file("/proc/locks").find(waiting) == std::string::npos) {
    std::this_thread::yield();
  }
  std::ofstream(path_) << whole;
  flock(writer.get(), LOCK_UN);
  reader.join();
}

// Root may write anywhere, so under root these tests act as another user.
class NoteFallbackTest : public testing::Test {
 protected:
  void SetUp() override {
    std::filesystem::permissions(directory_.path(), std::filesystem::perms::all);
    if (is_root_) {
      ASSERT_EQ(seteuid(61235), 0);
    }
  }
  void TearDown() override {
    allow(0700, 0600);
    if (is_root_) {
      ASSERT_EQ(seteuid(0), 0);
    }
  }

  void allow(mode_t directory, mode_t file) const {
    chmod(usual_.c_str(), 0700);
    chmod((usual_ + "/notes").c_str(), file);
    chmod(usual_.c_str(), directory);
  }
  FileNoteStore store() const { return {usual_, fallback_}; }

  const bool is_root_ = geteuid() == 0;
  const TemporaryDirectory directory_;
  const std::string usual_ = directory_ / "usual";
  const std::string fallback_ = directory_ / "fallback";
  const ByteVector old_ = {1};
  const ByteVector new_ = {2};
};

TEST_F(NoteFallbackTest, IsNotUsedIfTheUsualDirectoryCanBeCreated) {
  EXPECT_EQ(store().location(), usual_);
  EXPECT_EQ(store().fallback_notice(), "");
  EXPECT_TRUE(std::filesystem::is_empty(directory_.path()));
}

TEST_F(NoteFallbackTest, IsChosenWithoutCreatingItAndMadePrivate) {
  ASSERT_EQ(mkdir(usual_.c_str(), 0), 0);
  for (const std::string& usual : {usual_, usual_ + "/below/it", std::string()}) {
    FileNoteStore notes(usual, fallback_);
    EXPECT_EQ(notes.location(), fallback_);
    EXPECT_EQ(*notes.get("a"), std::nullopt);
    for (const std::string& part : {usual, fallback_, std::string("BCACHE_STATE_DIR")}) {
      EXPECT_NE(notes.fallback_notice().find(part), std::string::npos);
    }
  }
  EXPECT_FALSE(std::filesystem::exists(fallback_));
  ASSERT_TRUE(store().hold_open());
  EXPECT_EQ(std::filesystem::status(fallback_).permissions(), std::filesystem::perms::owner_all);
  EXPECT_FALSE(store().get_at(usual_, "a"));
}

TEST_F(NoteFallbackTest, IsRefusedIfItIsALinkOrOthersCanWriteIt) {
  ASSERT_EQ(mkdir(usual_.c_str(), 0500), 0);
  FileNoteStore chosen_before = store();
  const auto expect_refusal = [&] {
    EXPECT_EQ(store().location(), usual_);
    const Status held = store().hold_open();
    ASSERT_FALSE(held);
    EXPECT_NE(held.error().message.find(fallback_), std::string::npos);
    EXPECT_NE(held.error().message.find("BCACHE_STATE_DIR"), std::string::npos);
    EXPECT_FALSE(chosen_before.put("a", new_));
  };
  std::filesystem::create_directory(directory_ / "target");
  std::filesystem::create_symlink("target", fallback_);
  expect_refusal();
  std::filesystem::rename(fallback_, directory_ / "link");
  std::filesystem::create_directory(fallback_);
  ASSERT_EQ(chmod(fallback_.c_str(), 0770), 0);
  expect_refusal();
}

TEST_F(NoteFallbackTest, NotesInAReadOnlyDirectoryCountUntilReplacedOrRemoved) {
  for (const char* name : {"kept", "replaced", "removed"}) ASSERT_TRUE(store().put(name, old_));
  allow(0500, 0400);
  ASSERT_EQ(store().location(), fallback_);
  ASSERT_TRUE(store().put("replaced", new_));
  ASSERT_TRUE(store().remove("removed"));
  const NoteStore::Notes expected{{"kept", old_}, {"replaced", new_}};
  EXPECT_EQ(*store().list(""), expected);
  EXPECT_EQ(*store().get_at(usual_, "removed"), std::nullopt);

  // They outlast the right to open the file, as when privileges are dropped.
  FileNoteStore held = store();
  ASSERT_TRUE(held.hold_open());
  allow(0, 0);
  EXPECT_EQ(*held.list(""), expected);
}

TEST_F(NoteFallbackTest, StaysInUseUntilItsLastNoteIsGone) {
  for (const char* name : {"kept", "replaced", "removed"}) ASSERT_TRUE(store().put(name, old_));
  allow(0500, 0400);
  ASSERT_TRUE(store().put("replaced", new_));
  ASSERT_TRUE(store().remove("removed"));

  allow(0700, 0600);
  EXPECT_EQ(store().location(), fallback_);
  EXPECT_EQ(*store().list(""), (NoteStore::Notes{{"kept", old_}, {"replaced", new_}}));
  ASSERT_TRUE(store().hold_open());
  ASSERT_TRUE(store().remove("replaced"));
  EXPECT_EQ(store().location(), usual_);
  EXPECT_EQ(*store().list(""), (NoteStore::Notes{{"kept", old_}}));
}

}  // namespace
}  // namespace bcache
