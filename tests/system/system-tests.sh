#!/bin/sh
# Runs the system tests from the top of a build. Arguments replace the default of every test:
#
#   tests/system/system-tests.sh -k writeback
set -eu

export BCACHE_BUILD_DIR="${BCACHE_BUILD_DIR:-$PWD}" PYTHONDONTWRITEBYTECODE=1
python=${PYTHON:-/usr/bin/python3}

# The tests mostly wait for devices and servers, so there are more workers than cores.
[ $# -gt 0 ] || set -- --numprocesses="$(($(nproc) < 6 ? $(nproc) + 2 : 8))"
cd "$(dirname "$0")"
exec "$python" -m pytest ${TEST_REPORT_DIR:+--junitxml="$TEST_REPORT_DIR/system.xml"} "$@"
