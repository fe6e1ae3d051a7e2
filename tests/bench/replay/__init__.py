"""Replaying block traces through the filter, and through models of other caches."""
