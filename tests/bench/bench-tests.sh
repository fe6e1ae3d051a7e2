#!/bin/sh
# Runs the tests of the benchmark's own logic. They time nothing and start no server.
set -eu

export PYTHONDONTWRITEBYTECODE=1
cd "$(dirname "$0")/../.."
exec "${PYTHON:-/usr/bin/python3}" -m pytest -ra -p no:cacheprovider tests/bench/tests \
  ${TEST_REPORT_DIR:+--junitxml="$TEST_REPORT_DIR/bench.xml"} "$@"
