filter_LTLIBRARIES += filter/nbdkit-bcache-filter.la
filter_nbdkit_bcache_filter_la_LIBADD = engine/libengine.la
filter_nbdkit_bcache_filter_la_LDFLAGS = -module -avoid-version -shared -Wl,-z,nodelete \
	-Wl,--version-script=$(srcdir)/filter/exports.map
EXTRA_filter_nbdkit_bcache_filter_la_DEPENDENCIES = filter/exports.map
EXTRA_DIST += filter/exports.map
filter_nbdkit_bcache_filter_la_SOURCES = \
	filter/attachment.cc \
	filter/attachment.h \
	filter/command_line.cc \
	filter/command_line.h \
	filter/connection.h \
	filter/context_pool.cc \
	filter/context_pool.h \
	filter/exit_status.cc \
	filter/exit_status.h \
	filter/export_set.h \
	filter/filter.cc \
	filter/identity/command_text.cc \
	filter/identity/command_text.h \
	filter/identity/digest.h \
	filter/identity/format1_identity.cc \
	filter/identity/format1_identity.h \
	filter/identity/http_stamp.cc \
	filter/identity/http_stamp.h \
	filter/identity/identifier.cc \
	filter/identity/identifier.h \
	filter/identity/local_disk.cc \
	filter/identity/local_disk.h \
	filter/identity/names.cc \
	filter/identity/names.h \
	filter/identity/occupancy.cc \
	filter/identity/occupancy.h \
	filter/identity/url.cc \
	filter/identity/url.h \
	filter/log.cc \
	filter/log.h \
	filter/loss_relay.cc \
	filter/loss_relay.h \
	filter/memory_reserve.cc \
	filter/memory_reserve.h \
	filter/modules.cc \
	filter/modules.h \
	filter/named_exports.cc \
	filter/offline_clients.cc \
	filter/offline_clients.h \
	filter/offline_service.cc \
	filter/offline_service.h \
	filter/parameters.cc \
	filter/parameters.h \
	filter/plugin.cc \
	filter/plugin.h \
	filter/plugin_backing.cc \
	filter/plugin_backing.h \
	filter/plugin_context.cc \
	filter/plugin_context.h \
	filter/plugin_profile.cc \
	filter/plugin_profile.h \
	filter/retrier.cc \
	filter/retrier.h \
	filter/service.cc \
	filter/service.h \
	filter/shutdown.cc \
	filter/shutdown.h \
	filter/single_export.cc \
	filter/stack_check.cc \
	filter/stack_check.h \
	filter/thin_exports.cc \
	filter/waiting_line.h
