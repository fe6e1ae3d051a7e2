# The man pages, made from POD.
man_MANS += man/bcachectl.1 man/nbdkit-bcache-filter.1
CLEANFILES += man/bcachectl.1 man/nbdkit-bcache-filter.1
EXTRA_DIST += man/bcachectl.pod man/nbdkit-bcache-filter.pod

.pod.1:
	$(AM_V_GEN)$(MKDIR_P) man && $(POD2MAN) --section=1 --name=$$(basename $@ .1) --center=NBDKIT \
		--release=$(PACKAGE_TARNAME)-$(PACKAGE_VERSION) --errors=die $< $@
