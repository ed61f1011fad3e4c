"""Solvers that compute the leader's optimal policy against a known response model."""
