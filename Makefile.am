# One non-recursive build. Each folder lists its own files in a fragment, included below.

ACLOCAL_AMFLAGS = -I build-aux

AM_CPPFLAGS = -I$(top_srcdir) -DNBDKIT_FILTERDIR='"$(NBDKIT_FILTERDIR)"' \
	$(NBDKIT_CFLAGS) $(ISAL_CFLAGS) $(BLKID_CFLAGS) $(UUID_CFLAGS) \
	$(FMT_CFLAGS) $(JSON_CFLAGS) $(CLI11_CFLAGS) $(LIBNBD_CFLAGS) $(GTEST_CFLAGS)
# Nothing can interpose on the filter's symbols, so calls within it may be inlined.
AM_CXXFLAGS = -std=c++20 -pthread -fno-semantic-interposition $(WARNING_CXXFLAGS)

# The fragments add to these.
bin_PROGRAMS =
check_PROGRAMS =
EXTRA_PROGRAMS =
filter_LTLIBRARIES =
noinst_LTLIBRARIES =
check_LTLIBRARIES =
EXTRA_LTLIBRARIES =
man_MANS =
TESTS =
CLEANFILES =
EXTRA_DIST = LICENSE README.md docs .clang-format .clang-tidy .flake8 mypy.ini scripts

include engine/Makefile.am
include engine/control/Makefile.am
include filter/Makefile.am
include tools/Makefile.am
include man/Makefile.am
include tests/support/Makefile.am
include tests/unit/Makefile.am
include tests/crash/Makefile.am
include tests/fuzz/Makefile.am
include tests/system/Makefile.am
include tests/bench/Makefile.am
include tests/install/Makefile.am

dist_systemdunit_DATA = systemd/nbdkit-bcache@.service systemd/nbdkit-bcache@.socket
EXTRA_DIST += debian/changelog debian/control debian/copyright debian/docs debian/rules \
	debian/source/format

# nbdkit's own filter directory lies outside the prefix that distcheck installs into.
AM_DISTCHECK_CONFIGURE_FLAGS = --with-filterdir='$${libdir}/nbdkit/filters'

# nbdkit loads the module itself and has no use for libtool's description of it.
install-data-hook:
	rm -f "$(DESTDIR)$(filterdir)/nbdkit-bcache-filter.la"

uninstall-hook:
	rm -f "$(DESTDIR)$(filterdir)/nbdkit-bcache-filter.so"

# See scripts/batched.mk.
clean-local: clean-batches
clean-batches:
	rm -rf batches
.PHONY: clean-batches

# Whole folders are distributed, so leave out what building and testing left in them.
dist-hook:
	chmod -R u+w "$(distdir)"
	find "$(distdir)" \( -name __pycache__ -o -name .deps -o -name .libs -o -name .dirstamp \
	  -o -name '*.l[ao]' -o -name '*.o' -o -name '*.sh.log' -o -name '*.trs' \) \
	  -prune -exec rm -r {} +
	cd "$(distdir)" && rm -f $(EXTRA_PROGRAMS)
