"""Tabular input: sources, header detection, cell parsing, and assignment of roles to columns."""
