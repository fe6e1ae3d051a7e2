# Checks of what gets installed. They are slow or need more than `make check` may ask for.
EXTRA_DIST += tests/install

check-package: dist
	$(srcdir)/tests/install/check-package $(distdir).tar.gz

check-bare:
	STEPS='$(STEPS)' ONLY_TESTS='$(ONLY_TESTS)' $(srcdir)/tests/install/check-bare

check-systemd: all
	PYTHON='$(PYTHON)' $(srcdir)/tests/system/system-tests.sh -v guest/under_systemd.py \
	  $(PYTEST_ARGS)

check-guest: $(filter_LTLIBRARIES) $(bin_PROGRAMS)
	PYTHON='$(PYTHON)' $(srcdir)/tests/system/system-tests.sh -s guest/boot_and_kill.py \
	  guest/boot_from_http.py guest/keep_running.py

check-ceph: $(filter_LTLIBRARIES) $(bin_PROGRAMS)
	PYTHON='$(PYTHON)' $(srcdir)/tests/system/system-tests.sh -s ceph/lose_the_host.py

CHAOS_SEED = $$(date +%s)
CHAOS_SEEDS = 20
check-chaos: $(filter_LTLIBRARIES) $(bin_PROGRAMS)
	BCACHE_CHAOS_SEED=$(CHAOS_SEED) BCACHE_CHAOS_SEEDS=$(CHAOS_SEEDS) PYTHON='$(PYTHON)' \
	  $(srcdir)/tests/system/system-tests.sh -v --numprocesses=auto test_chaos.py $(PYTEST_ARGS)

check-nbdkit:
	$(MKDIR_P) check-nbdkit
	$(MAKE) $(AM_MAKEFLAGS) distdir distdir=check-nbdkit/source
	CXX='$(CXX)' PYTHON='$(PYTHON)' NBDKIT_SOURCE='$(NBDKIT_SOURCE)' \
	  NBDKIT_PREFIX='$(NBDKIT_PREFIX)' \
	  $(srcdir)/tests/install/check-nbdkit check-nbdkit/source $(PYTEST_ARGS)

clean-local: clean-check-nbdkit
clean-check-nbdkit:
	rm -rf check-nbdkit

check-nbdkit-headers:
	@grep -h 'define NBDKIT_VERSION_STRING' '$(NBDKIT_INCLUDE)/nbdkit-version.h' && \
	  test -e '$(NBDKIT_INCLUDE)/nbdkit-filter.h' || { \
	  echo "NBDKIT_INCLUDE must name a directory with nbdkit-filter.h and nbdkit-version.h" >&2; \
	  exit 1; }
	$(CXX) -I'$(NBDKIT_INCLUDE)' $(DEFS) $(AM_CPPFLAGS) $(AM_CXXFLAGS) -fsyntax-only \
	  $(addprefix $(srcdir)/,$(filter %.cc,$(filter_nbdkit_bcache_filter_la_SOURCES)))

.PHONY: check-package check-bare check-systemd check-guest check-ceph check-chaos check-nbdkit \
	check-nbdkit-headers clean-check-nbdkit
