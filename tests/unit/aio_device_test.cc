#include "engine/io/aio_device.h"

#include <gtest/gtest.h>
#include <sys/wait.h>

#include "tests/unit/temporary_directory.h"

namespace bcache {
namespace {

class AioDeviceTest : public testing::Test {
 protected:
  static constexpr ByteCount kSize = 1_MiB;
  static constexpr ByteCount kBlock = 4_KiB;

  // Writes every block in one batch, far deeper than a context, and reads them back in another.
  bool round_trip(uint8_t salt) {
    const AlignedBuffer out(kSize);
    const AlignedBuffer in(kSize);
    for (size_t i = 0; i < kSize.value; ++i) out.bytes()[i] = salt + i + i / kBlock.value;
    std::vector<DeviceWrite> writes;
    std::vector<DeviceRead> reads;
    for (ByteCount offset; offset < kSize; offset += kBlock) {
      writes.push_back({offset, slice(out.bytes(), offset, kBlock)});
      reads.push_back({offset, slice(in.bytes(), offset, kBlock)});
    }
    return device_->write(writes) && device_->flush() && device_->read(reads) &&
           std::ranges::equal(in.bytes(), out.bytes());
  }

  const TemporaryDirectory directory_;
  const std::string path_ = directory_.file("cache", kSize.value);
  std::unique_ptr<AioDevice> device_ = std::move(*AioDevice::open(path_, Access::kExclusive));
  const AlignedBuffer block_ = AlignedBuffer::padded(ByteVector{1}, kBlock);
};

TEST_F(AioDeviceTest, BatchesWorkBeforeAndAfterAFork) {
  ASSERT_TRUE(round_trip(1));
  const pid_t child = fork();
  if (child == 0) _exit(round_trip(2) ? 0 : 1);
  int status = -1;
  waitpid(child, &status, 0);
  EXPECT_EQ(status, 0);
  EXPECT_TRUE(round_trip(3));
}

TEST_F(AioDeviceTest, NamesTheChildThatInheritedTheLock) {
  std::array<int, 2> pipe_ends{};
  ASSERT_EQ(pipe(pipe_ends.data()), 0);
  const pid_t child = fork();
  if (child == 0) {
    close(pipe_ends[1]);
    char byte = 0;
    _exit(static_cast<int>(read(pipe_ends[0], &byte, 1)));
  }
  device_.reset();
  const auto second = AioDevice::open(path_, Access::kExclusive);
  const bool can_inspect = static_cast<bool>(AioDevice::open(path_, Access::kUnlockedReadOnly));
  for (const int end : pipe_ends) close(end);
  waitpid(child, nullptr, 0);

  ASSERT_FALSE(second);
  EXPECT_EQ(second.error().code, EBUSY);
  EXPECT_NE(second.error().message.find("process " + std::to_string(child)), std::string::npos);
  EXPECT_TRUE(can_inspect);
  EXPECT_TRUE(AioDevice::open(path_, Access::kExclusive));
}

TEST_F(AioDeviceTest, ReadsPastATruncationFail) {
  std::filesystem::resize_file(path_, kBlock.value);
  const AlignedBuffer both(kBlock * 2);
  const std::vector<DeviceRead> reads = {{0_B, slice(both.bytes(), 0_B, kBlock)},
                                         {kBlock, slice(both.bytes(), kBlock, kBlock)}};
  const Status batch = device_->read(reads);
  ASSERT_FALSE(batch);
  EXPECT_NE(batch.error().message.find("truncated"), std::string::npos);
  EXPECT_FALSE(device_->read_at(0_B, both.bytes()));
  EXPECT_TRUE(device_->read_at(0_B, block_.bytes()));
}

TEST_F(AioDeviceTest, NoWriteAfterATruncationIsReportedDurable) {
  for (const ByteCount offset : {kSize / 2, kSize - kBlock}) {
    device_.reset();
    std::filesystem::resize_file(path_, kSize.value);
    device_ = std::move(*AioDevice::open(path_, Access::kExclusive));
    std::filesystem::resize_file(path_, 0);
    EXPECT_FALSE(device_->write_at(offset, block_.bytes()) && device_->flush());
    std::filesystem::resize_file(path_, kSize.value);
    EXPECT_FALSE(device_->flush());
  }
}

TEST_F(AioDeviceTest, DiscardKeepsAFilesSpace) {
  ASSERT_TRUE(round_trip(1));
  ASSERT_TRUE(device_->discard({0_B, kSize}));
  struct stat facts {};
  ASSERT_EQ(stat(path_.c_str(), &facts), 0);
  EXPECT_GE(to_bytes(Sector(facts.st_blocks)), kSize);
}

TEST_F(AioDeviceTest, RefusesWhatIsNoDisk) {
  EXPECT_EQ(AioDevice::open(directory_.path(), Access::kExclusive).error().code, EINVAL);
  EXPECT_EQ(AioDevice::open(directory_ / "missing", Access::kExclusive).error().code, ENOENT);
}

}  // namespace
}  // namespace bcache
