# The benchmark, and the replay of traces. Both take options in ARGS; try ARGS=--help.
EXTRA_DIST += tests/bench
if HAVE_PYTEST
TESTS += tests/bench/bench-tests.sh
endif

# libtool makes a shared object only when it has an -rpath, though this one is never installed.
EXTRA_LTLIBRARIES += tests/bench/bare-ssd-plugin.la
tests_bench_bare_ssd_plugin_la_SOURCES = tests/bench/bare_ssd_plugin.cc engine/base/bytes.cc
tests_bench_bare_ssd_plugin_la_LDFLAGS = -module -avoid-version -shared -rpath /nowhere

EXTRA_LTLIBRARIES += tests/bench/count-allocations.la
tests_bench_count_allocations_la_SOURCES = tests/bench/count_allocations.cc
tests_bench_count_allocations_la_LDFLAGS = -module -avoid-version -shared -rpath /nowhere
tests_bench_count_allocations_la_LIBADD = -ldl

EXTRA_PROGRAMS += tests/bench/make-extents
tests_bench_make_extents_SOURCES = tests/bench/make_extents.cc
tests_bench_make_extents_LDADD = engine/libengine.la

EXTRA_PROGRAMS += tests/bench/drive-engine
tests_bench_drive_engine_SOURCES = tests/bench/drive_engine.cc tests/bench/lock_timer.h
tests_bench_drive_engine_LDADD = engine/libengine.la

BENCH_BINARIES = tests/bench/bare-ssd-plugin.la tests/bench/count-allocations.la \
	tests/bench/make-extents tests/bench/drive-engine

if HAVE_BENCHMARK
EXTRA_PROGRAMS += tests/bench/microbenchmarks
BENCH_BINARIES += tests/bench/microbenchmarks
endif
tests_bench_microbenchmarks_SOURCES = tests/bench/microbenchmarks.cc
tests_bench_microbenchmarks_LDADD = engine/libengine.la $(BENCHMARK_LIBS)

CLEANFILES += $(BENCH_BINARIES) bench-quick.json

RUN_BENCH = PYTHONDONTWRITEBYTECODE=1 PYTHONPATH='$(abs_top_srcdir)' $(PYTHON)

bench-programs: $(filter_LTLIBRARIES) $(bin_PROGRAMS) $(BENCH_BINARIES)

bench: bench-programs
	@$(RUN_BENCH) -m tests.bench $(ARGS)

replay: $(filter_LTLIBRARIES) $(bin_PROGRAMS)
	@$(RUN_BENCH) -m tests.bench.replay $(ARGS)

.PHONY: bench bench-programs replay
