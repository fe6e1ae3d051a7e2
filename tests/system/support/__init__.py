"""What the system tests share. A test takes the `lab` fixture, which is a `support.lab.Lab`."""

KiB = 1 << 10
MiB = 1 << 20
GiB = 1 << 30
TiB = 1 << 40

MODES = ["writethrough", "writeback", "writearound", "none"]

# Settings under which written data stays in the cache until a drain.
KEEP_DIRTY = {"mode": "writeback", "writeback_running": False}
