"""Servers, clients and files: what the cases measure with."""
