# configure makes this the GNUmakefile. It wraps the Makefile, so that the sources that one folder
# gives to a target compile as one unit. Most of a file's cost is the headers and templates that it
# shares with its neighbours, so this is several times quicker, where precompiling the headers saves
# a quarter. With BATCH=target, all of a target is one unit, which is quicker still from scratch.
# In return, no two files of a target may give one name to private things.

batch_targets := $(shell sed -n 's/^\([a-z][a-z_]*\)_SOURCES = .*/\1/p' Makefile | grep -v '^am_')

sources_of = $(filter %.cc,$($1_SOURCES))
batch_of = $(if $(filter target,$(BATCH)),whole/,$(dir $1))
units_of = $(foreach batch,$(sort $(call batch_of,$(call sources_of,$1))),batches/$1/$(batch)unit)
objects_of = $(addsuffix $(if $(filter %_la,$1),.lo,.o),$(call units_of,$1))

$(foreach t,$(batch_targets),$(eval override $t_OBJECTS = $$(call objects_of,$t)))
include Makefile

batch_units := $(foreach t,$(batch_targets),$(addsuffix .cc,$(call units_of,$t)))
-include $(wildcard $(addsuffix .deps/*.P*o,$(dir $(batch_units))))

# GCC takes every included file for a header, where anonymous namespaces are suspect.
batches/%: WARNING_CXXFLAGS := $(WARNING_CXXFLAGS) -Wno-subobject-linkage
$(foreach t,$(batch_targets),$(if $($t_CPPFLAGS),$(eval batches/$t/%: AM_CPPFLAGS := $($t_CPPFLAGS))))

# The stem is TARGET/BATCH. An unchanged unit keeps its time.
$(batch_units): target = $(firstword $(subst /, ,$*))
$(batch_units): batches/%/unit.cc: Makefile
	@mkdir -p $(@D)/.deps
	@printf '#include "%s"\n' $(foreach source,$(call sources_of,$(target)),$(if \
	  $(filter $*/,$(target)/$(call batch_of,$(source))),$(source))) >$@.new
	@if cmp -s $@.new $@; then rm $@.new; else mv $@.new $@; fi

# `make tidy SOURCES_TO_TIDY=...` checks every unit, and singly those files that are in none.
unbatched := $(filter-out $(foreach t,$(batch_targets),$(call sources_of,$t)),$(SOURCES_TO_TIDY))
tidy_jobs := $(addsuffix .tidy,$(batch_units) $(unbatched))
tidy: $(tidy_jobs)
$(tidy_jobs): %.tidy: %
	@clang-tidy --quiet --config-file=$(srcdir)/.clang-tidy $< -- \
	  $(DEFS) $(AM_CPPFLAGS) $(AM_CXXFLAGS) -Wno-error -Wno-unknown-warning-option

.PHONY: tidy $(tidy_jobs)
