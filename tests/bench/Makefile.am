# The benchmark, and the replay of traces. Both take options in ARGS; try ARGS=--help.
EXTRA_DIST += tests/bench
if HAVE_PYTEST
TESTS += tests/bench/bench-tests.sh
endif

BENCH_PYTHON = PYTHONDONTWRITEBYTECODE=1 PYTHONPATH='$(abs_top_srcdir)' $(PYTHON)

replay: $(filter_LTLIBRARIES) $(bin_PROGRAMS)
	@$(BENCH_PYTHON) -m tests.bench.replay $(ARGS)

.PHONY: replay
