#!/bin/sh
# Runs system tests with a filter that was built under sanitizers. Further arguments replace the
# default, which is the tests that most exercise the filter's threads:
#
#   tests/system/sanitized-tests.sh SANITIZED-BUILD -k outages
#
# Run it from the top of an ordinary build, which has the bcachectl. A report fails its test.
set -eu

here=$(dirname "$(realpath "$0")")
sanitized=$(realpath "$1")
shift
export BCACHE_FILTER="$sanitized/filter/.libs/nbdkit-bcache-filter.so"

# A copy of nbdkit is linked to the runtimes, because LD_PRELOAD would also reach clients and
# scripts. A runtime starts at the first malloc, and breaks libc's locale lock if that is the one in
# p11-kit's constructor. So first.so calls malloc earlier.
bin=$sanitized/bin
mkdir -p "$bin"
cp "$(command -v nbdkit)" "$bin"
echo '#include <cstdlib>
void* first = std::malloc(1);' | g++ -shared -fPIC -Wl,-z,initfirst -o "$bin/first.so" -x c++ -
patchelf --add-needed "$bin/first.so" "$bin/nbdkit"
for name in $(nm --dynamic "$BCACHE_FILTER" | grep -oE '(a|t|ub)san_' | sort -ru | tr -d _); do
  patchelf --add-needed "$(g++ -print-file-name="lib$name.so")" "$bin/nbdkit"
done
export PATH="$bin:$PATH"
# nbdkit closes its listeners only once it has been told to quit, by a flag that TSan cannot see.
echo 'race:bcache::NbdSockets::hang_up' >"$bin/suppressions"
# A stop that is given up exits without joining its threads.
export TSAN_OPTIONS="halt_on_error=1 report_thread_leaks=0 suppressions=$bin/suppressions"
export UBSAN_OPTIONS=print_stacktrace=1
# nbdkit closes no connection once it is stopping, and unloads the filter before leaks are sought.
export ASAN_OPTIONS=detect_leaks=0

[ $# -gt 0 ] || set -- --numprocesses=3 test_outages.py test_exports.py test_stopping.py \
  test_channel.py test_chaos.py -k "not test_chaos or plain-remote or journaled-local"
# The sanitizers' shadow memory collides with the address randomization of new kernels.
exec setarch -R "$here/system-tests.sh" "$@"
