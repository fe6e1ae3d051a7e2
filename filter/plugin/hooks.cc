#include "filter/plugin/hooks.h"

#include <dlfcn.h>
#include <link.h>
#include <nbdkit-filter.h>
#include <sys/mman.h>
#include <unistd.h>

#include <array>
#include <cstdarg>
#include <cstring>
#include <map>
#include <span>

#include "filter/identity/digest.h"

// nbdkit exports these to every module, but declares them only to plugins.
extern "C" {
const char* nbdkit_export_name();
int nbdkit_is_tls();
void nbdkit_set_error(int error);
}

namespace bcache {
namespace {

thread_local PluginCall* current_call = nullptr;

// Null if memory is short.
std::unique_ptr<char, decltype(&free)> formatted(const char* format, va_list arguments) {
  char* text = nullptr;
  return {vasprintf(&text, format, arguments) < 0 ? nullptr : text, free};
}

const char* hook_export_name() {
  return current_call != nullptr ? current_call->export_name.c_str() : nbdkit_export_name();
}

int hook_is_tls() { return current_call != nullptr ? 0 : nbdkit_is_tls(); }

void hook_set_error(int error) {
  if (current_call != nullptr) current_call->error = error;
  nbdkit_set_error(error);
}

// NOLINTNEXTLINE(cert-dcl50-cpp): it stands in for a C function.
void hook_error(const char* format, ...) noexcept {
  constexpr size_t kMostKept = 4096;
  const int saved_errno = errno;
  va_list arguments;
  va_start(arguments, format);
  const auto text = formatted(format, arguments);
  va_end(arguments);
  PluginCall* const call = current_call;
  if (call != nullptr && text) {
    if (call->messages.empty()) call->is_logged = call->log.spend();
    // A traceback has its cause at the end.
    call->messages.append(text.get()).append("\n");
    call->messages.erase(0, std::max(call->messages.size(), kMostKept) - kMostKept);
  }
  (call == nullptr || call->is_logged ? nbdkit_error : nbdkit_debug)("%s",
                                                                     text ? text.get() : format);
  errno = saved_errno;
}

// Without a connection, nbdkit keeps these for ever, on a list that has no lock.
const char* hook_strndup_intern(const char* text, size_t length) noexcept {
  if (current_call == nullptr || current_call->strings == nullptr || text == nullptr)
    return nbdkit_strndup_intern(text, length);
  return current_call->strings->emplace_back(text, strnlen(text, length)).c_str();
}

const char* hook_strdup_intern(const char* text) { return hook_strndup_intern(text, SIZE_MAX); }

// NOLINTNEXTLINE(cert-dcl50-cpp): it stands in for a C function.
const char* hook_printf_intern(const char* format, ...) {
  va_list arguments;
  va_start(arguments, format);
  const auto text = formatted(format, arguments);
  va_end(arguments);
  return hook_strdup_intern(text.get());
}

int (*curl_easy_perform)(void*) = nullptr;
int (*curl_easy_getinfo)(void*, int, ...) = nullptr;

void (*curl_easy_cleanup)(void*) = nullptr;
struct CurlHeader {
  const char* name;
  const char* value;
};
int (*curl_easy_header)(void*, const char*, size_t, unsigned, int, CurlHeader**) = nullptr;
HttpValidator chosen_validator = HttpValidator::kAuto;

// The numbers here and below are libcurl's stable ABI.
constexpr int kResponseCode = 0x200002;

// Of the last response, after any redirections. libcurl tells from version 7.84 on.
std::string header_of(void* handle, const char* name) {
  CurlHeader* header = nullptr;
  return curl_easy_header != nullptr && curl_easy_header(handle, name, 0, 1, -1, &header) == 0
             ? header->value
             : "";
}

uint64_t validator_of(void* handle) {
  if (chosen_validator == HttpValidator::kNone) return 0;
  const std::string etag =
      chosen_validator == HttpValidator::kAuto ? header_of(handle, "ETag") : "";
  if (!etag.empty() && !etag.starts_with("W/")) return Digest().add(etag).value() | 1;
  const std::string time = current_call->ignores_time ? "" : header_of(handle, "Last-Modified");
  current_call->is_modified_now = !time.empty() && time == header_of(handle, "Date");
  const uint64_t digest = Digest().add(etag).add(time).value();
  return time.empty() ? digest << 2 | 2 : digest | 1;
}

void note_response(void* handle) noexcept {
  long status = 0;
  if (current_call == nullptr || curl_easy_getinfo(handle, kResponseCode, &status) != 0 ||
      status == 0)
    return;
  current_call->http_status = status;
  if (status / 100 != 2) return;
  const std::string range = header_of(handle, "Content-Range");
  if (!range.empty())
    current_call->file_size = ByteCount(std::strtoull(&range[range.rfind('/') + 1], nullptr, 10));
  const bool has_other_length = current_call->length && !range.empty() && !range.ends_with('*') &&
                                !range.ends_with("/" + std::to_string(current_call->size.value));
  current_call->validators.push_back(has_other_length ? 0 : validator_of(handle));
}

// From nbdkit 1.36 on, a thread of the plugin's makes the request, and the caller frees its handle.
void hook_curl_easy_cleanup(void* handle) {
  if (handle != nullptr) note_response(handle);
  curl_easy_cleanup(handle);
}

// The curl plugin takes any body for the range that it asked for, and aborts if that is too short.
int hook_curl_easy_perform(void* handle) {
  constexpr int kHttpVersion = 0x20002e;
  constexpr int kDownloaded = 0x600008;
  constexpr int kRangeError = 33;
  constexpr long kPartialContent = 206;
  const int outcome = curl_easy_perform(handle);
  note_response(handle);
  if (outcome != 0 || current_call == nullptr || !current_call->is_read) return outcome;
  long http_version = 0;
  int64_t downloaded = 0;
  curl_easy_getinfo(handle, kHttpVersion, &http_version);
  curl_easy_getinfo(handle, kDownloaded, &downloaded);
  const ByteCount length = current_call->length;
  // A server may answer a request for all of the image as if that had named no range.
  const bool is_range = http_version == 0 || current_call->http_status == kPartialContent ||
                        length == current_call->size;
  return is_range && (!length || ByteCount(downloaded) >= length) ? 0 : kRangeError;
}

using Hooks = std::map<std::string_view, void*>;

// NOLINTBEGIN(performance-no-int-to-ptr): ELF gives addresses as numbers.

// Rewrites the slots in which a loaded object has the addresses of the functions that it imports.
Status redirect(const dl_phdr_info& object, const Hooks& hooks) {
  const auto page = static_cast<ElfW(Addr)>(sysconf(_SC_PAGESIZE));
  const ElfW(Addr) base = object.dlpi_addr;
  std::map<ElfW(Sxword), ElfW(Addr)> tags;
  Range<ElfW(Addr)> read_only{};
  for (const ElfW(Phdr) & segment : std::span(object.dlpi_phdr, object.dlpi_phnum)) {
    const ElfW(Addr) start = base + segment.p_vaddr;
    if (segment.p_type == PT_GNU_RELRO)
      read_only = {start, (start + segment.p_memsz) / page * page};
    if (segment.p_type != PT_DYNAMIC) continue;
    for (const auto* tag = reinterpret_cast<const ElfW(Dyn)*>(start); tag->d_tag != DT_NULL; ++tag)
      tags[tag->d_tag] = tag->d_un.d_ptr;
  }
  // On some architectures the loader leaves these relative.
  const auto address = [&](int tag) { return tags[tag] < base ? base + tags[tag] : tags[tag]; };
  const auto* const symbols = reinterpret_cast<const ElfW(Sym)*>(address(DT_SYMTAB));
  const auto* const names = reinterpret_cast<const char*>(address(DT_STRTAB));

  for (const auto& [table, size] :
       {std::pair(DT_JMPREL, DT_PLTRELSZ), {DT_RELA, DT_RELASZ}, {DT_REL, DT_RELSZ}}) {
    const bool has_addends =
        (table == DT_JMPREL ? static_cast<int>(tags[DT_PLTREL]) : table) == DT_RELA;
    for (size_t at = 0; at < tags[size];
         at += has_addends ? sizeof(ElfW(Rela)) : sizeof(ElfW(Rel))) {
      const auto& relocation = *reinterpret_cast<const ElfW(Rel)*>(address(table) + at);
      const size_t symbol = relocation.r_info >> (sizeof(void*) == 8 ? 32 : 8);
      const auto hook = symbol == 0 ? hooks.end() : hooks.find(names + symbols[symbol].st_name);
      if (hook == hooks.end()) continue;
      const ElfW(Addr) slot = base + relocation.r_offset;
      void* const its_page = reinterpret_cast<void*>(slot / page * page);
      const bool is_protected = slot >= read_only.begin && slot < read_only.end;
      if (is_protected && mprotect(its_page, page, PROT_READ | PROT_WRITE) != 0)
        return Error::from_errno(errno, std::string("preparing ") + object.dlpi_name);
      *reinterpret_cast<void**>(slot) = hook->second;
      if (is_protected) mprotect(its_page, page, PROT_READ);
    }
  }
  return {};
}

// NOLINTEND(performance-no-int-to-ptr)

}  // namespace

PluginCall::PluginCall(const std::string& name, LogBudget& budget)
    : export_name(name), log(budget) {
  current_call = this;
}

PluginCall::~PluginCall() { current_call = nullptr; }

Status install_hooks(const PluginProfile& profile, HttpValidator validator) {
  Hooks hooks = {{"nbdkit_export_name", reinterpret_cast<void*>(hook_export_name)},
                 {"nbdkit_is_tls", reinterpret_cast<void*>(hook_is_tls)},
                 {"nbdkit_set_error", reinterpret_cast<void*>(hook_set_error)},
                 {"nbdkit_error", reinterpret_cast<void*>(hook_error)},
                 {"nbdkit_strdup_intern", reinterpret_cast<void*>(hook_strdup_intern)},
                 {"nbdkit_strndup_intern", reinterpret_cast<void*>(hook_strndup_intern)},
                 {"nbdkit_printf_intern", reinterpret_cast<void*>(hook_printf_intern)}};
  const Module& plugin = profile.module();
  if (plugin.has(kTrustsBodies) && plugin.find(curl_easy_perform, "curl_easy_perform") &&
      plugin.find(curl_easy_getinfo, "curl_easy_getinfo") &&
      plugin.find(curl_easy_cleanup, "curl_easy_cleanup")) {
    plugin.find(curl_easy_header, "curl_easy_header");
    chosen_validator = validator;
    hooks["curl_easy_perform"] = reinterpret_cast<void*>(hook_curl_easy_perform);
    hooks["curl_easy_cleanup"] = reinterpret_cast<void*>(hook_curl_easy_cleanup);
  }

  // A plugin may load its code from another object, so all are searched but nbdkit and this one.
  for (const dl_phdr_info& object : loaded_objects()) {
    const std::string_view path = object.dlpi_name;
    if (!path.empty() && path != profile.own_module().path) TRY(redirect(object, hooks));
  }
  return {};
}

}  // namespace bcache
