# The crash simulator and the stress test.
check_LTLIBRARIES += tests/crash/libsimulator.la
tests_crash_libsimulator_la_LIBADD = tests/support/libsupport.la engine/libengine.la
tests_crash_libsimulator_la_SOURCES = \
	tests/crash/anatomy.cc tests/crash/anatomy.h \
	tests/crash/audit.cc tests/crash/audit.h \
	tests/crash/cells.cc tests/crash/cells.h \
	tests/crash/checked_snapshot.cc tests/crash/checked_snapshot.h \
	tests/crash/checked_volume.cc tests/crash/checked_volume.h \
	tests/crash/excuses.cc tests/crash/excuses.h \
	tests/crash/faults.cc tests/crash/faults.h \
	tests/crash/full_cache.cc tests/crash/full_cache.h \
	tests/crash/harm.cc tests/crash/harm.h \
	tests/crash/inspection.cc tests/crash/inspection.h \
	tests/crash/migration.cc tests/crash/migration.h \
	tests/crash/model.cc tests/crash/model.h \
	tests/crash/plan.cc tests/crash/plan.h \
	tests/crash/plugin.cc tests/crash/plugin.h \
	tests/crash/reach.cc tests/crash/reach.h \
	tests/crash/rig.cc tests/crash/rig.h \
	tests/crash/slips.cc tests/crash/slips.h \
	tests/crash/takeover.cc tests/crash/takeover.h \
	tests/crash/tally.h \
	tests/crash/timeline.cc tests/crash/timeline.h \
	tests/crash/trial.cc tests/crash/trial.h \
	tests/crash/workload.cc tests/crash/workload.h

if HAVE_GTEST
check_PROGRAMS += tests/crash/crash-tests
TESTS += tests/crash/crash-tests
endif
tests_crash_crash_tests_LDADD = tests/crash/libsimulator.la $(GTEST_LIBS)
tests_crash_crash_tests_LDFLAGS = -no-install
tests_crash_crash_tests_SOURCES = \
	tests/crash/blind_writes_test.cc \
	tests/crash/budget_test.cc \
	tests/crash/channel_test.cc \
	tests/crash/damage_test.cc \
	tests/crash/data_path_test.cc \
	tests/crash/failing_backing_test.cc \
	tests/crash/failing_cache_test.cc \
	tests/crash/failing_device.h \
	tests/crash/hit_readahead_test.cc \
	tests/crash/journaled_test.cc \
	tests/crash/kill_test.cc \
	tests/crash/long_life_test.cc \
	tests/crash/mirror_test.cc \
	tests/crash/model_test.cc \
	tests/crash/offline_test.cc \
	tests/crash/outage_test.cc \
	tests/crash/parked_test.cc \
	tests/crash/policy_test.cc \
	tests/crash/preload_test.cc \
	tests/crash/rules_test.cc \
	tests/crash/running_test.cc \
	tests/crash/scenarios_test.cc \
	tests/crash/scene.h \
	tests/crash/stress_test.cc \
	tests/crash/support_test.cc \
	tests/crash/trials_test.cc \
	tests/crash/writeback_cost_test.cc

check_PROGRAMS += tests/crash/soak
tests_crash_soak_LDADD = tests/crash/libsimulator.la
tests_crash_soak_LDFLAGS = -no-install
tests_crash_soak_SOURCES = tests/crash/long/soak.cc

check_PROGRAMS += tests/crash/large-cache
tests_crash_large_cache_LDADD = tests/crash/libsimulator.la
tests_crash_large_cache_LDFLAGS = -no-install
tests_crash_large_cache_SOURCES = tests/crash/long/large_cache.cc

.PHONY: check-large
check-large: tests/crash/large-cache
	tests/crash/large-cache

# One process a core, each with seeds of its own. Give SOAK_SEED to try new ones.
SOAK_CUTS = 1000000
SOAK_SEED = 1000000
.PHONY: soak
soak: tests/crash/soak
	jobs=$$(nproc); \
	seq $(SOAK_SEED) 1000000000 $$(($(SOAK_SEED) + (jobs - 1) * 1000000000)) | \
	  xargs -P $$jobs -I SEED tests/crash/soak SEED $$((($(SOAK_CUTS) + jobs - 1) / jobs))
