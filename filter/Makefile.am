filter_LTLIBRARIES += filter/nbdkit-bcache-filter.la
filter_nbdkit_bcache_filter_la_LIBADD = engine/libengine.la
filter_nbdkit_bcache_filter_la_LDFLAGS = -module -avoid-version -shared \
	-Wl,--version-script=$(srcdir)/filter/exports.map
EXTRA_filter_nbdkit_bcache_filter_la_DEPENDENCIES = filter/exports.map
EXTRA_DIST += filter/exports.map
filter_nbdkit_bcache_filter_la_SOURCES =
