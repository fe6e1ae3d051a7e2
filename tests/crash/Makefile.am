# The crash simulator, the fuzzers and the stress test.
