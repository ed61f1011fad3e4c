"""The leader: its learners, the session that applies the game's rules to them, and its daemon."""
