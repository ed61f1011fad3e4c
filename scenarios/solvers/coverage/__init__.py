"""Solvers for coverage games, which allocate teams among sites and a budget among periods."""
