# Black-box tests against a real nbdkit. pytest finds the test files, so they are not listed.
if HAVE_PYTEST
TESTS += tests/system/system-tests.sh
endif
AM_TESTS_ENVIRONMENT = export PYTHON='$(PYTHON)';
EXTRA_DIST += tests/system

check_LTLIBRARIES += tests/system/digest-filter.la
tests_system_digest_filter_la_LIBADD = engine/libengine.la
tests_system_digest_filter_la_LDFLAGS = -module -avoid-version -shared -rpath /nowhere
tests_system_digest_filter_la_SOURCES = \
	filter/identity/format1_identity.cc \
	filter/identity/names.cc \
	filter/plugin/modules.cc \
	filter/identity/url.cc \
	filter/plugin/plugin_profile.cc \
	tests/system/support/digest_filter.cc

# Where the first test that needs an S3 server has npm install one.
distclean-local:
	rm -rf .s3rver
