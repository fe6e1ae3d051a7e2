if HAVE_GTEST
check_PROGRAMS += tests/unit/unit-tests
TESTS += tests/unit/unit-tests
endif
tests_unit_unit_tests_LDADD = tests/support/libsupport.la engine/libengine.la $(GTEST_LIBS)
tests_unit_unit_tests_LDFLAGS = -no-install
tests_unit_unit_tests_SOURCES = \
	tests/unit/aio_device_test.cc \
	tests/unit/allocator_test.cc \
	tests/unit/btree_test.cc \
	tests/unit/bypass_policy_test.cc \
	tests/unit/control_protocol_test.cc \
	tests/unit/decide_test.cc \
	tests/unit/file_note_store_test.cc \
	tests/unit/format_test.cc \
	tests/unit/journal_test.cc \
	tests/unit/miss_curve_test.cc \
	tests/unit/page_index_test.cc \
	tests/unit/profile_test.cc \
	tests/unit/range_locks_test.cc \
	tests/unit/readahead_policy_test.cc \
	tests/unit/replacement_policy_test.cc \
	tests/unit/settings_table_test.cc \
	tests/unit/tiny_store.h \
	tests/unit/statistics_test.cc \
	tests/unit/temporary_directory.h \
	tests/unit/waiting_line_test.cc \
	tests/unit/writeback_policy_test.cc
