#include "filter/process/exit_status.h"

#include <sys/mman.h>
#include <unistd.h>

#include <atomic>
#include <cstdio>
#include <cstdlib>

namespace bcache {
namespace {

std::atomic<bool>* drain_is_owed = nullptr;  // In memory that a fork shares.

void amend_exit_status(int status, void* /*argument*/) {
  if (status != EXIT_SUCCESS || !*drain_is_owed) return;
  (void)fflush(nullptr);
  exit_now();
}

}  // namespace

Result<FileDescriptor> watch_exit_status(FileDescriptor inherited) {
  FileDescriptor file =
      inherited ? std::move(inherited) : FileDescriptor(memfd_create("bcache-exit", MFD_CLOEXEC));
  void* const page =
      ftruncate(file.get(), sizeof *drain_is_owed) != 0
          ? MAP_FAILED
          : mmap(nullptr, sizeof *drain_is_owed, PROT_READ | PROT_WRITE, MAP_SHARED, file.get(), 0);
  if (page == MAP_FAILED) return Error::from_errno(errno, "mapping shared memory");
  drain_is_owed = new (page) std::atomic<bool>(false);
  if (on_exit(amend_exit_status, nullptr) != 0) return Error{ENOMEM, "out of memory"};
  return file;
}

void set_drain_owed(bool is_owed) { *drain_is_owed = is_owed; }

void exit_now() { _exit(*drain_is_owed ? EXIT_FAILURE : EXIT_SUCCESS); }

}  // namespace bcache
