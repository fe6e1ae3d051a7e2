"""What the system tests share. A test takes the `lab` fixture, which is a `support.lab.Lab`."""

KiB = 1 << 10
MiB = 1 << 20
GiB = 1 << 30
TiB = 1 << 40

MODES = ["writethrough", "writeback", "writearound", "none"]
