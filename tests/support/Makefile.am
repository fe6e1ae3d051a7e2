# Simulated threads, time and devices, for every test of the engine.
check_LTLIBRARIES += tests/support/libsupport.la
tests_support_libsupport_la_SOURCES = \
	tests/support/fiber.cc tests/support/fiber.h \
	tests/support/disk.cc tests/support/disk.h \
	tests/support/image.cc tests/support/image.h \
	tests/support/medium.cc tests/support/medium.h \
	tests/support/memory_backing.cc tests/support/memory_backing.h \
	tests/support/memory_device.cc tests/support/memory_device.h \
	tests/support/memory_notes.h \
	tests/support/random.h \
	tests/support/simulation.cc tests/support/simulation.h
