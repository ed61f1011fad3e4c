"""Simulated follower behaviors. `follower.registry` maps spec names to these classes."""
