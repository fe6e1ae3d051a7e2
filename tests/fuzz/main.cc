// libFuzzer's entry points. One program holds every target, so that the engine is linked once.
//
//   fuzzer --target=NAME [libFuzzer's options] [CORPUS-FOLDER or inputs to replay]
//
// The target's seeds are put into the corpus folder.
#include <filesystem>
#include <fstream>
#include <iostream>

#include "tests/fuzz/target.h"

namespace {

bcache::sim::FuzzTarget chosen;

void write_seeds(const std::filesystem::path& corpus) {
  int number = 0;
  for (const bcache::ByteVector& seed : chosen.seeds()) {
    std::ofstream(corpus / ("seed-" + std::to_string(++number)), std::ios::binary)
        << std::string(seed.begin(), seed.end());
  }
}

}  // namespace

// NOLINTBEGIN(readability-identifier-naming,readability-non-const-parameter)
extern "C" int LLVMFuzzerInitialize(int* argc, char*** argv) {
  std::vector<bcache::sim::FuzzTarget> targets = bcache::sim::parser_targets();
  targets.push_back(bcache::sim::backing_target());
  targets.push_back(bcache::sim::cache_target());
  const std::span arguments(*argv, static_cast<size_t>(*argc));
  for (const bcache::sim::FuzzTarget& target : targets) {
    if (*argc > 1 && arguments[1] == "--target=" + std::string(target.name)) chosen = target;
  }
  if (chosen.run == nullptr) {
    std::cerr << "the first argument is --target=NAME, with one of:";
    for (const bcache::sim::FuzzTarget& target : targets) std::cerr << ' ' << target.name;
    std::cerr << '\n';
    std::_Exit(2);
  }
  if (std::filesystem::is_directory(arguments.back())) write_seeds(arguments.back());
  return 0;
}

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  chosen.run({data, size});
  return 0;
}
// NOLINTEND(readability-identifier-naming,readability-non-const-parameter)
