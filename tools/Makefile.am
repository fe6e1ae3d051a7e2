completiondir = $(datadir)/bash-completion/completions
dist_completion_DATA = tools/completion/bcachectl

bin_PROGRAMS += tools/bcachectl
tools_bcachectl_LDADD = engine/libengine.la $(LIBNBD_LIBS)
tools_bcachectl_SOURCES = \
	tools/bcachectl.cc \
	tools/console.cc \
	tools/console.h \
	tools/control.cc \
	tools/curve_view.cc \
	tools/curve_view.h \
	tools/devices.cc \
	tools/format.cc \
	tools/identify.cc \
	tools/invocation.h \
	tools/list.cc \
	tools/nbd_client.cc \
	tools/nbd_client.h \
	tools/progress_meter.cc \
	tools/progress_meter.h \
	tools/rescue.cc \
	tools/running.cc \
	tools/salvage_target.cc \
	tools/salvage_target.h \
	tools/screen.cc \
	tools/screen.h \
	tools/target.cc \
	tools/target.h \
	tools/top.cc
