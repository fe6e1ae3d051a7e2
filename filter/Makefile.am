filter_LTLIBRARIES += filter/nbdkit-bcache-filter.la
filter_nbdkit_bcache_filter_la_LIBADD = engine/libengine.la
filter_nbdkit_bcache_filter_la_LDFLAGS = -module -avoid-version -shared -Wl,-z,nodelete \
	-Wl,--version-script=$(srcdir)/filter/exports.map
EXTRA_filter_nbdkit_bcache_filter_la_DEPENDENCIES = filter/exports.map
EXTRA_DIST += filter/exports.map
filter_nbdkit_bcache_filter_la_SOURCES = \
	filter/exports/export_sources.cc \
	filter/exports/export_sources.h \
	filter/exports/loss_relay.cc \
	filter/exports/loss_relay.h \
	filter/exports/session.h \
	filter/exports/thin_names.cc \
	filter/exports/thin_names.h \
	filter/filter.cc \
	filter/identity/command_text.cc \
	filter/identity/command_text.h \
	filter/identity/digest.h \
	filter/identity/file_marks.cc \
	filter/identity/file_marks.h \
	filter/identity/format1_identity.cc \
	filter/identity/format1_identity.h \
	filter/identity/host_lock.cc \
	filter/identity/host_lock.h \
	filter/identity/identifier.cc \
	filter/identity/identifier.h \
	filter/identity/local_disk.cc \
	filter/identity/local_disk.h \
	filter/identity/names.cc \
	filter/identity/names.h \
	filter/identity/url.cc \
	filter/identity/url.h \
	filter/parameters.cc \
	filter/parameters.h \
	filter/plugin/hooks.cc \
	filter/plugin/hooks.h \
	filter/plugin/modules.cc \
	filter/plugin/modules.h \
	filter/plugin/plugin_context.cc \
	filter/plugin/plugin_context.h \
	filter/plugin/plugin_profile.cc \
	filter/plugin/plugin_profile.h \
	filter/plugin/stack_check.cc \
	filter/plugin/stack_check.h \
	filter/process/command_line.cc \
	filter/process/command_line.h \
	filter/process/exit_status.cc \
	filter/process/exit_status.h \
	filter/process/log.cc \
	filter/process/log.h \
	filter/process/shutdown.cc \
	filter/process/shutdown.h \
	filter/process/sockets.cc \
	filter/process/sockets.h \
	filter/process/successor.cc \
	filter/process/successor.h \
	filter/restart.cc \
	filter/restart.h \
	filter/service.cc \
	filter/service.h
