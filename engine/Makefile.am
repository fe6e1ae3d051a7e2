noinst_LTLIBRARIES += engine/libengine.la
engine_libengine_la_LIBADD = $(AIO_LIBS) $(ISAL_LIBS) $(BLKID_LIBS) $(UUID_LIBS) $(FMT_LIBS)
engine_libengine_la_SOURCES = \
	engine/base/bytes.h \
	engine/base/checksum.cc \
	engine/base/checksum.h \
	engine/base/codec.h \
	engine/base/counters.h \
	engine/base/range_set.cc \
	engine/base/range_set.h \
	engine/base/result.cc \
	engine/base/result.h \
	engine/base/rules.h \
	engine/base/runtime.cc \
	engine/base/runtime.h \
	engine/base/settings.h \
	engine/base/sync.cc \
	engine/base/sync.h \
	engine/base/text.cc \
	engine/base/text.h \
	engine/base/units.h \
	engine/base/uuid.cc \
	engine/base/uuid.h \
	engine/base/worker.cc \
	engine/base/worker.h \
	engine/cache_set.h \
	engine/format/geometry.h \
	engine/format/identity.h \
	engine/formatter.h \
	engine/io/aio_device.h \
	engine/io/aio_pool.h \
	engine/io/backing.h \
	engine/io/device.h \
	engine/io/file.h \
	engine/io/file_note_store.h \
	engine/io/holder.h \
	engine/io/note_store.h \
	engine/policy/sequential.h \
	engine/progress.h \
	engine/provision.h \
	engine/report.h \
	engine/volume.h
