# Black-box tests against a real nbdkit.
