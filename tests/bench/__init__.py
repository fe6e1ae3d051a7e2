"""The benchmark. docs/performance.md describes its use and its method."""
