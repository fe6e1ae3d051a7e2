AC_INIT([nbdkit-bcache-filter], [0.3.0])
AC_CONFIG_SRCDIR([engine/set/cache_set.h])
AC_CONFIG_AUX_DIR([build-aux])
AC_CONFIG_MACRO_DIRS([build-aux])
AM_INIT_AUTOMAKE([1.16 foreign subdir-objects tar-ustar -Wall -Wno-portability])
AM_SILENT_RULES([yes])

AC_PROG_CXX
AC_LANG([C++])
AC_SYS_LARGEFILE
AM_PROG_AR
dnl Without static archives, libtool compiles the engine once, as position-independent code.
LT_INIT([disable-static])
PKG_PROG_PKG_CONFIG

AC_MSG_CHECKING([whether $CXX supports C++20])
user_CXXFLAGS=$CXXFLAGS
CXXFLAGS="-std=c++20 $CXXFLAGS"
AC_COMPILE_IFELSE(
  [AC_LANG_PROGRAM([[#include <span>]], [[return std::span<int>().size();]])],
  [AC_MSG_RESULT([yes])],
  [AC_MSG_ERROR([a C++20 compiler is needed, such as GCC 12 or Clang 14])])
CXXFLAGS=$user_CXXFLAGS

dnl Warnings. Designated initializers leave fields out on purpose.
WARNING_CXXFLAGS="-Wall -Wextra -Wshadow -Wformat=2 -Wimplicit-fallthrough -Wnon-virtual-dtor \
-Woverloaded-virtual -Wvla -Wno-missing-field-initializers"
AC_ARG_ENABLE([werror], [AS_HELP_STRING([--enable-werror], [treat compiler warnings as errors])])
AS_IF([test "$enable_werror" = yes], [WARNING_CXXFLAGS="$WARNING_CXXFLAGS -Werror"])
AC_SUBST([WARNING_CXXFLAGS])

dnl Libraries.
AC_DEFUN([BCACHE_MISSING],
  [AC_MSG_ERROR([$1 is missing: install $2, or run scripts/install-packages on Debian])])
PKG_CHECK_MODULES([NBDKIT], [nbdkit >= 1.32], [], [BCACHE_MISSING([nbdkit], [nbdkit-plugin-dev])])
dnl nbdkit.pc has no Cflags, so an nbdkit under another prefix would get the system's headers.
NBDKIT_CFLAGS="$NBDKIT_CFLAGS -I$($PKG_CONFIG --variable=includedir nbdkit)"
PKG_CHECK_MODULES([ISAL], [libisal], [], [BCACHE_MISSING([ISA-L], [libisal-dev])])
PKG_CHECK_MODULES([BLKID], [blkid], [], [BCACHE_MISSING([libblkid], [libblkid-dev])])
PKG_CHECK_MODULES([UUID], [uuid], [], [BCACHE_MISSING([libuuid], [uuid-dev])])
PKG_CHECK_MODULES([ZLIB], [zlib], [], [BCACHE_MISSING([zlib], [zlib1g-dev])])
PKG_CHECK_MODULES([FMT], [fmt], [], [BCACHE_MISSING([fmt], [libfmt-dev])])
PKG_CHECK_MODULES([JSON], [nlohmann_json], [],
  [BCACHE_MISSING([nlohmann-json], [nlohmann-json3-dev])])
PKG_CHECK_MODULES([CLI11], [CLI11], [], [BCACHE_MISSING([CLI11], [libcli11-dev])])
PKG_CHECK_MODULES([LIBNBD], [libnbd], [], [BCACHE_MISSING([libnbd], [libnbd-dev])])
AC_CHECK_LIB([aio], [io_setup], [AC_SUBST([AIO_LIBS], [-laio])],
  [BCACHE_MISSING([libaio], [libaio-dev])])

dnl Clang leaves some of libstdc++'s atomics to a library.
AC_CHECK_LIB([atomic], [atomic_flag_clear], [AC_SUBST([ATOMIC_LIBS], [-latomic])])

AC_PATH_PROG([POD2MAN], [pod2man])
AS_IF([test -z "$POD2MAN"], [BCACHE_MISSING([pod2man], [perl])])

dnl Where the filter goes. nbdkit looks in one directory only, whatever our prefix.
AC_ARG_WITH([filterdir],
  [AS_HELP_STRING([--with-filterdir=DIR], [install the filter in DIR @<:@nbdkit's own@:>@])],
  [filterdir=$withval],
  [filterdir=$($PKG_CONFIG --variable=filterdir nbdkit)])
AS_IF([test -z "$filterdir"],
  [AC_MSG_ERROR([nbdkit.pc names no filter directory: give --with-filterdir])])
AC_SUBST([filterdir])
AC_SUBST([NBDKIT_FILTERDIR], [$($PKG_CONFIG --variable=filterdir nbdkit)])
AC_SUBST([NBDKIT_VERSION], [$($PKG_CONFIG --modversion nbdkit)])

AC_ARG_WITH([systemdunitdir],
  [AS_HELP_STRING([--with-systemdunitdir=DIR],
    [install the systemd units in DIR @<:@PREFIX/lib/systemd/system@:>@])],
  [systemdunitdir=$withval],
  [systemdunitdir='${prefix}/lib/systemd/system'])
AC_SUBST([systemdunitdir])

AC_ARG_WITH([udevrulesdir],
  [AS_HELP_STRING([--with-udevrulesdir=DIR],
    [install the udev rule in DIR @<:@PREFIX/lib/udev/rules.d@:>@])],
  [udevrulesdir=$withval],
  [udevrulesdir='${prefix}/lib/udev/rules.d'])
AC_SUBST([udevrulesdir])

dnl What only the tests and the benchmark need.
PKG_CHECK_MODULES([GTEST], [gmock gtest_main], [have_gtest=yes], [have_gtest=no])
AM_CONDITIONAL([HAVE_GTEST], [test "$have_gtest" = yes])
PKG_CHECK_MODULES([BENCHMARK], [benchmark], [have_benchmark=yes], [have_benchmark=no])
AM_CONDITIONAL([HAVE_BENCHMARK], [test "$have_benchmark" = yes])

dnl A distribution's libnbd binding is only in its own Python, which may not be first on PATH.
AC_ARG_VAR([PYTHON], [a Python 3 that imports nbd, for the tests and the benchmark])
AC_CACHE_CHECK([for a python3 that imports nbd], [ac_cv_path_PYTHON],
  [AC_PATH_PROGS_FEATURE_CHECK([PYTHON], [python3],
    [AS_IF(["$ac_path_PYTHON" -c 'import nbd' 2>/dev/null],
      [ac_cv_path_PYTHON=$ac_path_PYTHON ac_path_PYTHON_found=:])],
    [ac_cv_path_PYTHON=no],
    [$PATH$PATH_SEPARATOR/usr/bin])])
PYTHON=$ac_cv_path_PYTHON
have_pytest=no
AS_IF([test "$PYTHON" != no && "$PYTHON" -c 'import pytest, xdist' 2>/dev/null], [have_pytest=yes])
AM_CONDITIONAL([HAVE_PYTEST], [test "$have_pytest" = yes])

dnl GNU make reads GNUmakefile in preference to Makefile.
AC_CONFIG_FILES([Makefile GNUmakefile:scripts/batched.mk])
AC_OUTPUT

AC_MSG_NOTICE([built for nbdkit $NBDKIT_VERSION, to be installed in $filterdir

  engine tests (GoogleTest)                    $have_gtest
  system tests (python3-libnbd, pytest-xdist)  $have_pytest
  microbenchmarks (Google Benchmark)           $have_benchmark
])
