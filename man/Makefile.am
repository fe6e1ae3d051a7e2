# The man pages, made from POD.
manual = man/bcachectl.1 man/nbdkit-bcache-filter.1 man/bcachectl-statistics.7
man_MANS += $(manual)
CLEANFILES += $(manual)
EXTRA_DIST += man/bcachectl.pod man/nbdkit-bcache-filter.pod man/bcachectl-statistics.pod

pod_to_man = $(MKDIR_P) man && $(POD2MAN) --center=NBDKIT \
	--release=$(PACKAGE_TARNAME)-$(PACKAGE_VERSION) --errors=die

.pod.1:
	$(AM_V_GEN)$(pod_to_man) --section=1 --name=$$(basename $@ .1) $< $@

.pod.7:
	$(AM_V_GEN)$(pod_to_man) --section=7 --name=$$(basename $@ .7) $< $@
