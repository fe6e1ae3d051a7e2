# Black-box tests against a real nbdkit. pytest finds the test files, so they are not listed.
if HAVE_PYTEST
TESTS += tests/system/system-tests.sh
endif
AM_TESTS_ENVIRONMENT = export PYTHON='$(PYTHON)';
EXTRA_DIST += tests/system

# Where the first test that needs an S3 server has npm install one.
distclean-local:
	rm -rf .s3rver
