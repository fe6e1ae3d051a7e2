# One non-recursive build. Each folder lists its own files in a fragment, included below.

ACLOCAL_AMFLAGS = -I build-aux

AM_CPPFLAGS = -I$(top_srcdir) -DNBDKIT_FILTERDIR='"$(NBDKIT_FILTERDIR)"' \
	$(NBDKIT_CFLAGS) $(ISAL_CFLAGS) $(BLKID_CFLAGS) $(UUID_CFLAGS) $(ZLIB_CFLAGS) \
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

dist_systemdunit_DATA = systemd/nbdkit-bcache@.socket
systemdunit_DATA = systemd/nbdkit-bcache@.service
dist_pkglibexec_SCRIPTS = systemd/prepare-service
udevrules_DATA = udev/63-nbdkit-bcache.rules

# These name installed programs. They are made anew each time, since `make install prefix=...`
# may move the programs.
with_paths = $(systemdunit_DATA) $(udevrules_DATA)
$(with_paths): %: %.in always
	@$(MKDIR_P) $(@D) && rm -f $@ && \
	  sed -e 's|@bindir[@]|$(bindir)|g' -e 's|@pkglibexecdir[@]|$(pkglibexecdir)|g' $< >$@
.PHONY: always
CLEANFILES += $(with_paths)
EXTRA_DIST += systemd/nbdkit-bcache@.service.in udev/63-nbdkit-bcache.rules.in

EXTRA_DIST += debian/changelog debian/control debian/copyright debian/rules debian/source/format

# The pages keep their places relative to each other, so that their links and pictures work.
pages = README.md $(patsubst $(srcdir)/%,%,$(wildcard $(addprefix $(srcdir)/, \
	docs/*.md docs/*.svg docs/*.png docs/*/*.svg docs/*/*.png man/*.pod)))

install-data-local:
	for page in $(pages); do \
	  $(MKDIR_P) "$(DESTDIR)$(docdir)/$$(dirname $$page)" && \
	  $(INSTALL_DATA) $(srcdir)/$$page "$(DESTDIR)$(docdir)/$$page" || exit; \
	done

uninstall-local:
	for page in $(pages); do rm -f "$(DESTDIR)$(docdir)/$$page"; done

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
