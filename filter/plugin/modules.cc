#include "filter/plugin/modules.h"

#include <algorithm>

namespace bcache {
namespace {

using enum Role;
using Table = std::vector<ModuleFacts>;

constexpr bool kPrivate = true;
constexpr unsigned kDecompresses = kCostlyOpen | kUnpacks;

constexpr const char* kHidesLoss = "it can hide from the cache that unflushed writes were lost";
constexpr const char* kNeverExits = "it takes the cache for a client that never leaves";
constexpr const char* kInTheClear =
    "the cache would hold the disk's content unencrypted. One that has been used so still does "
    "after a drain: erase it, as with shred or blkdiscard";
constexpr const char* kFailsLate =
    "a write that it refuses may have been answered already, and then stays dirty for ever";
constexpr const char* kPrivateDisk =
    "it gives each client a disk of its own, and through a cache they would see one another's data";

// clang-format off
const Table kFilters = {
  {"blocksize", kKeepsContent, {{kTuning, "minblock maxdata maxlen"}}},
  {"blocksize-policy", kKeepsContent | kOnlyChecks, {{kTuning, "blocksize-*"}}},
  {"bzip2", kDecompresses | kRemembers},
  {"cache", kKeepsContent | kCostlyOpen | kNeverAbove | kLosesWrites | kRemembers,
   {{kTuning, "cache cache-*"}},
   {"as it is set up, it drops writes or mixes up the exports",
    "cache-max-size cache-mode=unsafe bcache-exports=per-name"}},
  {"cacheextents", kKeepsContent | kCostlyOpen | kRemembers, {},
   {"it can call data a hole, which the cache would keep as zeroes"}},
  {"checkwrite", kKeepsContent | kCostlyOpen, {}, {kFailsLate}},
  {"count", kObserves},
  {"cow", kCostlyOpen | kLosesWrites | kKeepsWrites, {{kTuning, "cow-*"}},
   {"what is written back would go to an overlay that vanishes at exit"}},
  {"ddrescue", kKeepsContent | kCostlyOpen, {{kTuningPath, "ddrescue-mapfile"}}},
  {"delay", kObserves | kHoldsBack, {{kObserving, "delay-* rdelay wdelay"}}},
  {"error", kObserves, {{kObserving, "error error-*"}}},
  {"evil", kCostlyOpen, {{kUnknown, "evil evil-*"}}, {"the cache would keep the bits it flips"}},
  {"exitlast", kObserves | kCostlyOpen, {}, {kNeverExits}},
  {"exitwhen", kObserves | kCostlyOpen,
   {{kObserving, "exit-when-script", kPrivate}, {kObserving, "exit-when-*"}}, {kNeverExits}},
  {"exportname", kKeepsContent,
   {{kName, "default-export"}, {kTuning, "exportname exportname-*"}, {kSecret, "exportdesc"}},
   {"it never sees the name that a client asks for", "exportname-strict=true"}},
  {"ext2", kCostlyOpen | kKeepsWrites, {{kPart, "ext2file"}}, {}, "ext2file=exportname"},
  {"extentlist", kKeepsContent | kCostlyOpen | kNamesOffsets, {{kTuningPath, "extentlist"}},
   {"the cache would believe its holes, and read them as zeroes"}},
  {"fua", kKeepsContent | kLosesWrites,
   {{kTuning, "fuamode flush-on-close"}, {kUnknown, "fua-mode"}},
   {"it drops the flushes by which the cache knows that the backing has its data",
    "fuamode=discard fua-mode=discard"}},
  {"gzip", kDecompresses | kRemembers},
  {"indexed-gzip", kDecompresses | kRemembers, {{kUnknown, "gzip-index-*"}}},
  {"ip", kObserves, {{kObserving, "allow deny"}},
   {"a dn: rule would check only the first client, and let all others in"}},
  {"limit", kObserves | kCostlyOpen, {{kObserving, "limit"}},
   {"it counts the cache's own connections, and not the clients"}},
  {"log", kObserves, {{kObserving, "logfile logappend"}, {kObserving, "logscript", kPrivate}}},
  {"luks", kCostlyOpen, {{kPassword, "passphrase"}}, {kInTheClear}},
  {"lzip", kDecompresses, {{kUnknown, "lzip-*"}}},
  {"map", kCostlyOpen, {{kUnknown, "map map-size"}},
   {"it can show the same bytes at two offsets, which would be cached apart"}},
  {"multi-conn", kKeepsContent | kLosesWrites, {{kTuning, "multi-conn-*"}},
   {"the cache would use connections that do not see one another's writes",
    "multi-conn-mode=unsafe"}},
  {"nocache", kKeepsContent, {{kTuning, "cachemode"}, {kUnknown, "cache-mode"}}},
  {"noextents", kKeepsContent},
  {"nofilter", kObserves},
  {"noparallel", kKeepsContent, {{kTuning, "serialize serialise"}}},
  {"nozero", kKeepsContent,
   {{kTuning, "zeromode fastzeromode"}, {kUnknown, "zero-mode fast-zero-mode"}}},
  {"offset", 0, {{kNumberedPart, "offset"}, {kTuning, "range"}}},
  {"openonce", kKeepsContent | kCostlyOpen, {},
   {"the cache could not replace a connection that is lost"}},
  {"partition", kCostlyOpen, {{kNumberedPart, "partition"}, {kUnknown, "partition-sectorsize"}}},
  {"pause", kObserves | kHoldsBack, {{kObserving, "pause-control"}}},
  {"protect", kKeepsContent | kCostlyOpen | kNamesOffsets, {{kTuning, "protect"}}, {kFailsLate}},
  {"qcow2dec", kDecompresses | kRemembers},
  {"rate", kObserves | kHoldsBack,
   {{kObserving, "rate rate-file connection-rate connection-rate-file burstiness"}}},
  {"readahead", kKeepsContent | kCostlyOpen},
  {"readonly", kKeepsContent | kCostlyOpen, {{kTuningPath, "readonly-file"}},
   {kFailsLate, "readonly-file"}},
  {"retry", kKeepsContent | kHoldsBack | kCostlyOpen,
   {{kTuning, "retries retry-delay retry-exponential retry-readonly"}},
   {kHidesLoss, "*", "retries=0"}},
  {"retry-request", kKeepsContent | kHoldsBack | kCostlyOpen, {{kTuning, "retry-request-*"}},
   {kHidesLoss, "*", "retry-request-retries=0"}},
  {"rotational", kKeepsContent, {{kTuning, "rotational"}}},
  {"scan", kKeepsContent | kCostlyOpen, {{kTuning, "scan-*"}}},
  {"spinning", kObserves | kHoldsBack,
   {{kObserving, "heads separate-heads min-seek-time half-seek-time max-seek-time"}}},
  {"stats", kObserves, {{kObserving, "statsfile statsappend statsthreshold"}}},
  {"swab", kCostlyOpen, {{kTransform, "swab-bits"}}},
  {"tar", kCostlyOpen | kRemembers, {{kPart, "tar-entry"}, {kTuning, "tar tar-limit"}}},
  {"time-limit", kObserves | kCostlyOpen, {{kObserving, "time-limit timelimit"}},
   {"it would cut off the cache, and not the clients"}},
  {"tls-fallback", kKeepsContent | kCostlyOpen | kLosesWrites, {{kSecret, "tlsreadme"}},
   {"it cannot tell which clients have TLS, and would give them the wrong disk"}},
  {"truncate", kKeepsContent | kResizes, {{kTuning, "truncate round-up round-down"}}},
  {"xor", kCostlyOpen, {{kUnknown, "xorlen"}}, {kInTheClear}},
  {"xz", kDecompresses, {{kTuning, "xz-*"}}},
};

const Table kPlugins = {
  {"blkio", kOneDisk, {{kUnknown, "driver"}}},
  {"cc", kRunsCode},
  {"cdi", kOneDisk},
  {"curl", kOneDisk | kSessionless | kTrustsBodies,
   {{kHeader, "header"}, {kCookie, "cookie"}, {kPassword, "password proxy-password"},
    {kSecret, "cookie-script header-script proxy"},
    {kTuningPath, "cainfo capath cookiefile cookiejar"},
    {kTuning, "user proxy-user user-agent", kPrivate},
    {kTuning, "cookie-script-renew header-script-renew connections followlocation http-version "
              "ipresolve protocols ssl-* sslverify tcp-* timeout tls13-ciphers"},
    {kUnknown, "resolve"}}},
  {"data", kOneDisk | kInMemory, {{kName, "base64 data raw", kPrivate}, {kTuning, "allocator"}}},
  {"eval", kRunsCode},
  {"example1", kGenerated},
  {"example2", kGenerated},
  {"example3", kLosesWrites, {}, {kPrivateDisk}},
  {"file", kOneDisk | kServesFiles, {{kTuning, "cache fadvise reduce-memory-pressure"}}, {},
   "dir dirfd"},
  {"floppy", kOneDisk | kAnonymous, {{kUnknown, "label"}}},
  {"full", kGenerated | kInMemory},
  {"guestfs", kOneDisk, {{kUnknown, "format mount"}}},
  {"info", kInMemory | kLosesWrites, {{kUnknown, "mode"}},
   {"its content depends on the client or the time"}},
  {"iso", kOneDisk | kAnonymous},
  {"libvirt", kOneDisk},
  {"linuxdisk", kOneDisk | kAnonymous, {{kUnknown, "label type"}}},
  {"memory", kOneDisk | kInMemory, {{kTuning, "allocator"}}},
  {"nbd", kOneDisk,
   {{kTuningPath, "tls-certificates tls-psk"},
    {kTuning, "dynamic-export retry shared tls tls-verify tls-username"}}, {},
   "dynamic-export=true"},
  {"nfs", kOneDisk, {{kUnknown, "readonly"}}},
  {"null", kGenerated | kInMemory},
  {"ondemand", kServesFiles | kLocksExports | kCostlyOpen,
   {{kSecret, "command"}, {kTuning, "label type wait share"}}, {}, "*"},
  {"ones", kGenerated | kInMemory, {{kUnknown, "byte"}}},
  {"partitioning", kOneDisk | kServesFiles,
   {{kUnknown, "alignment mbr-id partition-type type-guid"}}},
  {"pattern", kGenerated | kInMemory, {{kUnknown, "stride upper"}}},
  {"random", kGenerated | kInMemory, {{kUnknown, "fast"}}},
  {"sh", kRunsCode},
  {"sparse-random", kOneDisk | kInMemory, {{kUnknown, "percent random-content runlength"}}},
  {"split", kOneDisk | kServesFiles},
  {"ssh", kOneDisk,
   {{kTuningPath, "config identity known-hosts"},
    {kTuning, "compression create create-* timeout user verify-remote-host"}}},
  {"tmpdisk", kAnonymous | kLosesWrites, {{kUnknown, "label type"}}, {kPrivateDisk}},
  {"torrent", kOneDisk | kHasCacheDirectory},
  {"vddk", kOneDisk | kCostlyOpen,
   {{kSecret, "cookie"}, {kTuningPath, "config libdir"},
    {kTuning, "single-link"},  // It does change the content, but stored digests leave it out.
    {kTuning, "compression nfchostport thumbprint transports unbuffered user"}}, {}, "export"},
  {"vram", kOneDisk | kInMemory, {{kUnknown, "device"}}},
  {"zero", kGenerated | kInMemory},

  // The S3 and gcs plugins are scripts, and nbdkit loads only python for them.
  {"S3", kOneDisk | kSessionless | kCostlyOpen, {{kName, "key"}}},
  {"lua", kRunsCode}, {"perl", kRunsCode}, {"python", kRunsCode}, {"ruby", kRunsCode},
  {"tcl", kRunsCode},
};

const ModuleFacts kAnyPlugin = {"", 0, {
  {kArgument, "arg"},
  {kName, "base64 bucket cid data disk domain export host hostname layer name object-size path "
          "port raw seed server snapshot vm vsock"},
  {kPassword, "password"},
  {kPath, "dir file"},
  {kScript, "script"},
  {kSocket, "socket unix-socket-path"},
  {kUrl, "endpoint-url uri url"},
  {kTuning, "size"},  // The size itself is compared.
}};
// clang-format on

const ModuleFacts* find_in(const Table& table, std::string_view name) {
  const auto found = std::ranges::find(table, name, &ModuleFacts::name);
  return found == table.end() ? nullptr : &*found;
}

}  // namespace

const ModuleFacts* find_filter(std::string_view name) { return find_in(kFilters, name); }
const ModuleFacts* find_plugin(std::string_view name) { return find_in(kPlugins, name); }
const ModuleFacts& any_plugin() { return kAnyPlugin; }

}  // namespace bcache
