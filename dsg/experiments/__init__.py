"""Sweeps over games, learners, followers and seeds, and the paper's experiments, which are sweeps with figures."""
