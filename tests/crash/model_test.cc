// What the model excuses, and that it excuses no more.
#include "tests/crash/scene.h"

namespace bcache::sim {
namespace {

class ModelExcuses : public testing::Test {
 protected:
  enum class Way { kCached, kAround };

  Value write(CellRange range, Way way, Answer answer = Answer::kDone) {
    const Value value = model_.begin_change(ChangeKind::kWrite, range);
    if (way == Way::kAround) model_.note_sent(value, range);
    model_.end_change(value, answer);
    return value;
  }
  Image backing_with(Value value, CellRange range) const {
    Image image;
    image.write(cells_->bytes(range).begin, cells_->encode(value, range));
    return image;
  }
  // The backing goes from `value` in the first cell back to zeroes.
  bool drop(Value value) { return model_.unsettle(backing_with(value, kFirst), {}, 0_B); }
  void flush(Model::Tick reported) {
    const Model::Watch watch(model_);
    model_.flushed(watch);
    model_.settle(reported);
    model_.deny_losses(watch, reported);
  }
  bool reads(Model& model, Value value, CellRange range = kFirst) const {
    const ByteVector data = value == kZeroes ? ByteVector(cells_->bytes(range).length().value)
                                             : cells_->encode(value, range);
    return static_cast<bool>(model.check_read(Model::Watch(model), range, data));
  }
  bool may_be_torn(Value value, CellRange present, CellRange absent) const {
    Model after = model_.crashed(Crash::kPowerCut);
    return reads(after, value, present) && reads(after, kZeroes, absent) && after.check_atomicity();
  }

  static constexpr CellRange kFirst{0, 1};
  std::shared_ptr<const Cells> cells_ = std::make_shared<Cells>(16_KiB, 1);
  Model model_{cells_};
};

TEST_F(ModelExcuses, AReportedLossIsForGoodAndCoversNoLaterWrite) {
  const Value lost = write(kFirst, Way::kAround);
  EXPECT_TRUE(drop(lost));
  EXPECT_TRUE(reads(model_, kZeroes));
  EXPECT_TRUE(reads(model_, lost));
  flush(model_.tick());
  EXPECT_TRUE(reads(model_, kZeroes));
  EXPECT_FALSE(reads(model_, lost));

  const Value later = write(kFirst, Way::kAround);
  flush(0);
  Model after = model_.crashed(Crash::kPowerCut);
  EXPECT_FALSE(reads(after, kZeroes));
  EXPECT_FALSE(reads(after, lost));
  EXPECT_TRUE(reads(after, later));
}

TEST_F(ModelExcuses, ALossThatAFlushKeepsQuietAboutIsNotExcused) {
  drop(write(kFirst, Way::kAround));
  flush(0);
  EXPECT_FALSE(reads(model_, kZeroes));
}

TEST_F(ModelExcuses, AFailedWriteMayBeLostEvenAfterItHasBeenRead) {
  const Value failed = write(kFirst, Way::kAround, Answer::kFailed);
  EXPECT_TRUE(reads(model_, failed));
  EXPECT_FALSE(drop(failed));
  flush(0);
  EXPECT_TRUE(reads(model_, kZeroes));
}

TEST_F(ModelExcuses, AFailedWriteDoesNotExcuseTheLossOfALaterOne) {
  EXPECT_TRUE(reads(model_, write(kFirst, Way::kAround, Answer::kFailed)));
  EXPECT_TRUE(drop(write(kFirst, Way::kAround)));
  flush(0);
  EXPECT_FALSE(reads(model_, kZeroes));
}

TEST_F(ModelExcuses, AFlushAfterAReportedLossSettlesAWriteUnlessTheBackingHasYetToFlushIt) {
  for (const bool is_unflushed : {false, true}) {
    model_ = Model(cells_);
    write(kFirst, Way::kAround);
    model_.doubt_sent_changes(model_.tick());
    {
      const Model::Watch watch(model_);
      model_.excuse_doubted(watch, [&](size_t /*cell*/) { return is_unflushed; });
      model_.flushed(watch);
    }
    Model after = model_.crashed(Crash::kPowerCut);
    EXPECT_EQ(reads(after, kZeroes), is_unflushed);
  }
}

TEST_F(ModelExcuses, AWriteThatTheCacheTookIsNotLostWithItsWriteback) {
  EXPECT_FALSE(drop(write(kFirst, Way::kCached)));
  EXPECT_FALSE(reads(model_, kZeroes));
}

TEST_F(ModelExcuses, NorIsOneThatReachedTheBackingOnlyAfterItWasAnswered) {
  const Value late = write(kFirst, Way::kCached);
  model_.note_sent(late, kFirst);
  EXPECT_FALSE(drop(late));
  EXPECT_FALSE(reads(model_, kZeroes));
}

TEST_F(ModelExcuses, NorIsOneThatTheCacheTookAfterTheBackingFailedHalfWay) {
  const Value kept = model_.begin_change(ChangeKind::kWrite, {0, 2});
  model_.note_sent(kept, kFirst);
  model_.note_failed_attempt(kept);
  model_.end_change(kept, Answer::kDone);
  EXPECT_FALSE(drop(kept));
  flush(0);
  EXPECT_FALSE(reads(model_, kZeroes));
}

TEST_F(ModelExcuses, TheLossOfAWriteThatWasSentAgainAfterAFailureMustBeReported) {
  const Value resent = model_.begin_change(ChangeKind::kWrite, kFirst);
  model_.note_failed_attempt(resent);
  model_.note_sent(resent, kFirst);
  model_.end_change(resent, Answer::kDone);
  EXPECT_TRUE(drop(resent));
}

TEST_F(ModelExcuses, ARetirementTearsOnlyTheWritesThatItSends) {
  const Value sent = write({0, 2}, Way::kCached);
  const Value waiting = write({2, 4}, Way::kCached);
  EXPECT_FALSE(may_be_torn(sent, {0, 1}, {1, 2}));
  model_.note_rescued(kFirst, backing_with(sent, kFirst), 0_B);
  EXPECT_TRUE(may_be_torn(sent, {0, 1}, {1, 2}));
  EXPECT_FALSE(may_be_torn(waiting, {2, 3}, {3, 4}));
}

}  // namespace
}  // namespace bcache::sim
