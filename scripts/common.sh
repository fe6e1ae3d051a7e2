# shellcheck shell=bash
# What the scripts share. Sourced.

source_dir=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")

# Automake refuses a separate build once the source tree itself has been configured.
if [ -e "$source_dir/config.status" ]; then
  build_dir=${BCACHE_BUILD_DIR:-$source_dir}
else
  build_dir=${BCACHE_BUILD_DIR:-$source_dir/build/default}
fi
export source_dir build_dir
PATH=$PATH:/usr/sbin:/sbin

die() {
  echo "$(basename "$0"): $*" >&2
  exit 1
}

# Prints the comment at the head of the running script.
usage() {
  sed -n '2,/^[^#]/s/^# \{0,1\}//p' "$0"
}
