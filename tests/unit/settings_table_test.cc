#include "engine/control/settings_table.h"

#include <gtest/gtest.h>

#include "engine/base/text.h"
#include "engine/control/values.h"

namespace bcache {
namespace {

using namespace std::chrono_literals;

Settings settings_after(std::string_view key, std::string_view value) {
  Configuration configuration;
  EXPECT_TRUE(apply_setting(configuration, key, value)) << key << "=" << value;
  return configuration.settings;
}

std::string refusal_of(std::string_view key, std::string_view value) {
  Configuration configuration;
  const Status status = apply_setting(configuration, key, value);
  return status ? "accepted" : status.error().message;
}

std::vector<std::string> printed_settings(const Configuration& configuration) {
  std::vector<std::string> values;
  for (const Setting& setting : all_settings()) {
    values.push_back(setting.syntax.print(configuration));
  }
  return values;
}

TEST(Values, SizesAreNbdkits) {
  EXPECT_EQ(parse_size("0"), 0_B);
  EXPECT_EQ(parse_size("+7b"), 7_B);
  EXPECT_EQ(parse_size("3s"), 1536_B);
  EXPECT_EQ(parse_size("010k"), 10_KiB);
  EXPECT_EQ(parse_size("4M"), 4_MiB);
  EXPECT_EQ(parse_size("7E"), ByteCount(uint64_t{7} << 60));
  for (const char* bad :
       {"", "M", "-1", "1.5", "1.000", "1,5M", "4km", "4BB", "4M 4K", "1.2.3M", "0.0001K", "8.0E",
        "0x", "0x1.8M", "8E", "9223372036854775808", "99999999999999999999"}) {
    EXPECT_FALSE(parse_size(bad).has_value()) << bad;
  }
}

TEST(Values, SizesMayBeAsPeopleTypeThemAndAsTheyArePrinted) {
  for (const char* text :
       {"100MB", "100MiB", "100 M", " 100 mib ", "100Mi", "102400 kB", "0x6400000", "100.0M"})
    EXPECT_EQ(parse_size(text), 100_MiB) << text;
  EXPECT_EQ(parse_size("0.1G"), 4_KiB * 26214);
  EXPECT_EQ(parse_size(".5k"), 512_B);
  for (const ByteCount size : {0_B, 511_B, 1536_B, 1536_MiB, 3_GiB})
    EXPECT_EQ(parse_size(human_size(size)), size);
}

TEST(Values, SoMayTimes) {
  for (const Duration time : std::initializer_list<Duration>{0s, 340us, 1500us, 125s, 61min, 49h})
    EXPECT_EQ(parse_duration(human_duration(to_seconds(time)), BareNumber::kRefused), time);
  for (const char* text : {"90 seconds", "1m30s", "1.5 mins", "1 minute 30 secs"})
    EXPECT_EQ(parse_duration(text, BareNumber::kRefused), 90s) << text;
}

TEST(Values, BooleansAreNbdkits) {
  for (const char* yes : {"1", "TRUE", "t", "Yes", "y", "on"}) EXPECT_EQ(parse_boolean(yes), true);
  for (const char* no : {"0", "False", "f", "NO", "n", "off"}) EXPECT_EQ(parse_boolean(no), false);
  for (const char* bad : {"", "2", "tru", "01"}) EXPECT_FALSE(parse_boolean(bad).has_value());
}

TEST(Values, TimesNeedAUnitUnlessZeroOrInSeconds) {
  EXPECT_EQ(parse_duration("0", BareNumber::kRefused), 0s);
  EXPECT_EQ(parse_duration("1.5MS", BareNumber::kRefused), 1500us);
  EXPECT_EQ(parse_duration("10min", BareNumber::kRefused), 10min);
  EXPECT_EQ(parse_duration("30", BareNumber::kSeconds), 30s);
  for (const char* bad : {"", "30", "ms", "-1s", "1e3s", "infs", "1 min 5", "1week", "366d"}) {
    EXPECT_FALSE(parse_duration(bad, BareNumber::kRefused).has_value()) << bad;
  }
}

TEST(Values, PrintedValuesAreExact) {
  EXPECT_EQ(print_size(0_B), "0");
  EXPECT_EQ(print_size(1536_KiB), "1536K");
  EXPECT_EQ(print_size(1_GiB + 1_B), "1073741825");
  EXPECT_EQ(print_duration(90s), "90s");
  EXPECT_EQ(print_duration(120s), "2min");
  EXPECT_EQ(print_duration(1500us), "1500us");
}

TEST(SettingsTable, EveryDefaultParsesBackToItself) {
  Configuration configuration;
  const std::vector<std::string> defaults = printed_settings(configuration);
  for (const Setting& setting : all_settings()) {
    EXPECT_TRUE(apply_setting(configuration, setting.name, setting.syntax.print(configuration)));
  }
  EXPECT_EQ(printed_settings(configuration), defaults);
}

TEST(SettingsTable, EachSettingHasAFieldOfItsOwn) {
  const std::vector<std::string> defaults = printed_settings({});
  for (size_t i = 0; i < defaults.size(); ++i) {
    const Setting& setting = all_settings()[i];
    Configuration configuration;
    for (const char* value :
         {"32M", "7s", "7", "true", "false", "none", "keep", "lru", "labelled", "per-name"}) {
      if (setting.syntax.print(configuration) != defaults[i]) break;
      setting.syntax.parse(configuration, value);
    }
    std::vector<std::string> changed = printed_settings(configuration);
    EXPECT_NE(changed[i], defaults[i]) << setting.name;
    changed[i] = defaults[i];
    EXPECT_EQ(changed, defaults) << setting.name;
  }
}

TEST(SettingsTable, WordsMeanTheirEnumerators) {
  EXPECT_EQ(settings_after("mode", "WriteAround").mode.get(), Mode::kWritearound);
  EXPECT_EQ(settings_after("durability", "write").durability.get(), Durability::kWrite);
  EXPECT_EQ(settings_after("replacement", "fifo").replacement.get(), Replacement::kFifo);
  EXPECT_EQ(settings_after("readahead", "auto").readahead.get(), kAutoSize);
  EXPECT_EQ(settings_after("readahead", "0").readahead.get(), 0_B);
}

TEST(SettingsTable, SysfsSpellingsKeepTheirOwnUnits) {
  EXPECT_EQ(settings_after("BCACHE-Cache_Mode", "writeback").mode.get(), Mode::kWriteback);
  EXPECT_EQ(settings_after("congested_read_threshold_us", "500").congested_read.get(), 500us);
  EXPECT_EQ(settings_after("bcache-journal-delay-ms", "5").journal_delay.get(), 5ms);
  EXPECT_EQ(settings_after("writeback_delay", "5").writeback_delay.get(), 5s);
  EXPECT_EQ(settings_after("writeback_rate", "8").writeback_rate.get(), 4_KiB);
  EXPECT_EQ(settings_after("writeback_rate", "8M").writeback_rate.get(), 8_MiB);
  EXPECT_EQ(settings_after("writeback-rate", "8").writeback_rate.get(), 8_B);
}

TEST(SettingsTable, ARateInBitsIsRefused) {
  for (const char* bits : {"100Mb/s", "100 mb/s", "100Mib/s", "100Mb", "100Mbps", "1 Gbit/s"})
    EXPECT_NE(refusal_of("writeback-rate", bits).find("not bits"), std::string::npos) << bits;
  for (const char* bytes : {"100MB/s", "100 MiB/s", "100m", "104857600 bytes/s"})
    EXPECT_EQ(settings_after("writeback-rate", bytes).writeback_rate.get(), 100_MiB) << bytes;
}

TEST(SettingsTable, APluginsParametersAreLeftToIt) {
  for (const char* ours : {"bcache-mode", "bcache-nonsense", "Sequential_Cutoff", "cache_mode"}) {
    EXPECT_TRUE(is_setting_key(ours)) << ours;
  }
  for (const char* theirs : {"", "cache", "size", "label", "readahead", "block_size", "bcache"}) {
    EXPECT_FALSE(is_setting_key(theirs)) << theirs;
  }
}

TEST(SettingsTable, ErrorsNameTheKeyAndWhatIsAccepted) {
  EXPECT_EQ(refusal_of("bcache-mode", "fast\n"),
            "bcache-mode=fast\\x0a: expected writethrough, writeback, writearound or none");
  EXPECT_EQ(refusal_of("memory", "1M"), "memory=1M: expected a size of at least 4M");
  EXPECT_EQ(refusal_of("backing-block", "3K"),
            "backing-block=3K: expected a power of two from 512 to 64M, or auto");
  const std::string unknown = refusal_of("bcache-moed", "writeback");
  EXPECT_EQ(unknown, "unknown setting 'bcache-moed'; did you mean 'bcache-mode'?");
  EXPECT_NE(refusal_of("bcache-zzz", "1").find(" mode, "), std::string::npos);
}

}  // namespace
}  // namespace bcache
