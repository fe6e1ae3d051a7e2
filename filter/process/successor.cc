#include "filter/process/successor.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <spawn.h>
#include <sys/mman.h>
#include <sys/wait.h>

#include <csignal>
#include <sstream>
#include <thread>

#include "engine/base/text.h"
#include "filter/process/shutdown.h"

namespace bcache {
namespace {

// "trial", or the number of the exit file's descriptor, which the inheritance's follows.
constexpr const char* kSuccessorVariable = "BCACHE_SUCCESSOR";
constexpr int kFirstListener = 3;

// An inheritance is a list of a tag, a name and a value. Unknown tags are skipped.
enum class Tag : uint8_t { kExport, kMode, kDetached, kExpectsDrain };

ByteVector encode(const Inheritance& inheritance) {
  ByteVector bytes;
  Encoder out(bytes);
  const auto add = [&](Tag tag, const std::string& name, auto value) {
    out.u8(static_cast<uint8_t>(tag));
    out.text(name);
    out.u8(static_cast<uint8_t>(value));
  };
  for (const auto& [name, is_writable] : inheritance.exports) add(Tag::kExport, name, is_writable);
  for (const auto& [name, mode] : inheritance.choices)
    add(mode ? Tag::kMode : Tag::kDetached, name, mode.value_or(Mode::kNone));
  add(Tag::kExpectsDrain, "", inheritance.expects_drain);
  return bytes;
}

Inheritance decode_inheritance(const std::string& text) {
  const ByteVector bytes(text.begin(), text.end());
  Inheritance inheritance;
  for (Decoder in(bytes); !in.rest().empty();) {
    const auto tag = static_cast<Tag>(in.u8());
    const std::string name = in.text();
    const uint8_t value = in.u8();
    if (tag == Tag::kExport) inheritance.exports[name] = value != 0;
    if (tag == Tag::kMode) inheritance.choices[name] = static_cast<Mode>(value);
    if (tag == Tag::kDetached) inheritance.choices[name].reset();
    if (tag == Tag::kExpectsDrain) inheritance.expects_drain = value != 0;
  }
  return inheritance;
}

// As exec takes them.
std::vector<char*> pointers_to(std::vector<std::string>& words) {
  std::vector<char*> pointers(words.size() + 1);
  std::ranges::transform(words, pointers.begin(), [](std::string& word) { return word.data(); });
  return pointers;
}

}  // namespace

// NOLINTBEGIN(concurrency-mt-unsafe): there is no other thread yet.
Lineage::Lineage() {
  if (const char* const variable = getenv(kSuccessorVariable)) {
    is_trial_ = std::string_view(variable) == "trial";
    is_successor_ = !is_trial_;
    const int number = static_cast<int>(std::strtol(variable, nullptr, 10));
    if (is_successor_) {
      Shutdown::hear_held_signals();
      exit_file_ = FileDescriptor(number);
      fcntl(number, F_SETFD, FD_CLOEXEC);
      const Result<std::string> text = read_whole_file(FileDescriptor(number + 1), "");
      if (text) inheritance_ = decode_inheritance(*text);
    }
    unsetenv(kSuccessorVariable);
  }
  for (char** entry = environ; *entry != nullptr; ++entry) environment_.emplace_back(*entry);
}
// NOLINTEND(concurrency-mt-unsafe)

std::vector<std::string> Lineage::command(const std::vector<std::string>& parameters,
                                          bool is_trial) const {
  constexpr std::array kNotBesidePassedSockets = {"ipaddr", "port", "run", "unix", "vsock"};
  std::vector<std::string> words = {nbdkit_arguments().at(0)};
  // That is where a daemon logs by default, and the successor does not fork.
  if (has_forked() && !has_option("run") && !has_option("log")) words.emplace_back("--log=syslog");
  for (const Argument& each : parse_nbdkit_arguments()) {
    if (!each.option.empty() && std::ranges::count(kNotBesidePassedSockets, each.option) == 0)
      words.insert(words.end(), each.words.begin(), each.words.end());
  }
  if (is_trial) words.emplace_back("--log=stderr");
  words.emplace_back("--");
  words.insert(words.end(), parameters.begin(), parameters.end());
  return words;
}

Status Lineage::try_successor(const std::vector<std::string>& parameters,
                              const Progress& progress) const {
  std::vector<std::string> words = command(parameters, true);
  std::vector<std::string> environment = environment_;
  environment.push_back(fmt::format("{}=trial", kSuccessorVariable));
  const FileDescriptor log(memfd_create("bcache-trial", MFD_CLOEXEC));
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_addchdir_np(&actions, directory_.c_str());
  posix_spawn_file_actions_adddup2(&actions, log.get(), STDERR_FILENO);
  pid_t pid = 0;
  const int failure = posix_spawnp(&pid, words[0].c_str(), &actions, nullptr,
                                   pointers_to(words).data(), pointers_to(environment).data());
  posix_spawn_file_actions_destroy(&actions);
  if (failure != 0) {
    return Error::from_errno(
        failure, fmt::format("running {} in {}", printable(words[0]), printable(directory_)));
  }

  int status = -1;
  bool is_wanted = true;
  while (waitpid(pid, &status, WNOHANG) == 0) {
    if (!(is_wanted = is_wanted && progress({}, {}))) kill(pid, SIGKILL);
    std::this_thread::sleep_for(std::chrono::milliseconds(5));
  }
  if (!is_wanted) return Error{ECANCELED, "the restart was cancelled"};
  if (status == 0) return {};
  // With -v there is much else.
  const Result<std::string> printed = read_whole_file(log, "");
  std::istringstream lines(printed ? *printed : "");
  std::string said;
  for (std::string line; getline(lines, line);) {
    if (line.find(": debug: ") == std::string::npos) said += "\n  " + printable(line);
  }
  return Error{EINVAL, "the new one cannot start:" + said};
}

Error Lineage::run_successor(const std::vector<std::string>& parameters,
                             const Inheritance& inheritance, std::vector<FileDescriptor> listeners,
                             const FileDescriptor& exit_file) const {
  std::vector<std::string> words = command(parameters, false);
  std::vector<std::string> environment = environment_;
  const int count = static_cast<int>(listeners.size());
  environment.push_back(fmt::format("LISTEN_PID={}", getpid()));
  environment.push_back(fmt::format("LISTEN_FDS={}", count));
  environment.push_back(fmt::format("{}={}", kSuccessorVariable, kFirstListener + count));

  const ByteVector bytes = encode(inheritance);
  const FileDescriptor bequest(memfd_create("bcache-inheritance", MFD_CLOEXEC));
  if (write(bequest.get(), bytes.data(), bytes.size()) != std::ssize(bytes))
    return Error::from_errno(errno, "writing to shared memory");
  // Each is moved out of the way first, since it may have the number that another is to get.
  std::vector<int> passed(listeners.size());
  std::ranges::transform(listeners, passed.begin(), &FileDescriptor::get);
  passed.insert(passed.end(), {exit_file.get(), bequest.get()});
  for (int& number : passed) number = fcntl(number, F_DUPFD_CLOEXEC, kFirstListener + count + 2);
  for (int place = kFirstListener; const int number : passed) {
    if (dup2(number, place++) < 0) return Error::from_errno(errno, "passing the sockets on");
  }
  if (chdir(directory_.c_str()) != 0) return file_error("entering", directory_);
  (void)fflush(nullptr);
  execvpe(words[0].c_str(), pointers_to(words).data(), pointers_to(environment).data());
  return file_error("running", words[0]);
}

}  // namespace bcache
