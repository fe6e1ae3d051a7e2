# The crash simulator and the stress test.
if HAVE_GTEST
check_PROGRAMS += tests/crash/crash-tests
TESTS += tests/crash/crash-tests
endif
tests_crash_crash_tests_LDADD = tests/support/libsupport.la engine/libengine.la $(GTEST_LIBS)
tests_crash_crash_tests_LDFLAGS = -no-install
tests_crash_crash_tests_SOURCES = \
	tests/crash/support_test.cc
