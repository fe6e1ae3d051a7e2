# The fuzzers. libFuzzer needs Clang, whatever builds the rest, so they have rules of their own.
FUZZ_CXX = clang++
FUZZ_CXXFLAGS = -O0 -gline-tables-only
FUZZ_SECONDS = 600
fuzz_flags = -std=c++20 -pthread -fsanitize=fuzzer,address,undefined -fno-sanitize-recover=all
fuzz_targets = superblock journal node manifest control profile backing cache

fuzz_own_files = \
	tests/fuzz/backing.cc \
	tests/fuzz/cache.cc \
	tests/fuzz/main.cc \
	tests/fuzz/parsers.cc \
	tests/fuzz/sample.cc tests/fuzz/sample.h \
	tests/fuzz/target.h
EXTRA_DIST += $(fuzz_own_files)

fuzz_files = $(fuzz_own_files) $(tests_support_libsupport_la_SOURCES) \
	$(addprefix tests/crash/,anatomy.cc cells.cc checked_volume.cc model.cc plugin.cc rig.cc timeline.cc) \
	engine/control/protocol.cc $(filter-out engine/control/%,$(engine_libengine_la_SOURCES))
fuzz_sources = $(filter %.cc,$(fuzz_files))
fuzz_objects = $(patsubst %,tests/fuzz/objects/%/unit.o,engine tests/crash tests/fuzz tests/support)

# Each of these is compiled as one unit, which parses its headers once.
$(fuzz_objects): tests/fuzz/objects/%/unit.o: $(fuzz_files) $(tests_crash_libsimulator_la_SOURCES)
	@$(MKDIR_P) $(@D)
	@printf '#include "%s"\n' $(filter $*/%,$(fuzz_sources)) >$(@D)/unit.cc
	$(AM_V_GEN)$(FUZZ_CXX) $(AM_CPPFLAGS) $(fuzz_flags) $(FUZZ_CXXFLAGS) -c -o $@ $(@D)/unit.cc

tests/fuzz/fuzzer: $(fuzz_objects)
	$(AM_V_GEN)$(FUZZ_CXX) $(fuzz_flags) -o $@ $(fuzz_objects) $(engine_libengine_la_LIBADD)

# What fails is saved as tests/fuzz/TARGET-crash-*. Give that file to the fuzzer to replay it.
run_fuzzer = tests/fuzz/fuzzer --target=$* -verbosity=0 -print_final_stats=1 -max_len=8192 \
	-timeout=60 -malloc_limit_mb=512 -artifact_prefix=tests/fuzz/$*-

.PHONY: fuzz fuzz-check clean-fuzz
fuzz: $(fuzz_targets:%=fuzz-long-%)
fuzz-check: $(fuzz_targets:%=fuzz-short-%)

fuzz-long-%: tests/fuzz/fuzzer
	@$(MKDIR_P) tests/fuzz/corpus/$*
	$(run_fuzzer) -max_total_time=$(FUZZ_SECONDS) tests/fuzz/corpus/$*

fuzz-short-%: tests/fuzz/fuzzer
	@rm -rf tests/fuzz/corpus/short-$* && $(MKDIR_P) tests/fuzz/corpus/short-$*
	$(run_fuzzer) -seed=1 -runs=$(if $(filter cache,$*),60,10000) tests/fuzz/corpus/short-$*

clean-local: clean-fuzz
clean-fuzz:
	rm -rf tests/fuzz/objects tests/fuzz/corpus tests/fuzz/fuzzer
