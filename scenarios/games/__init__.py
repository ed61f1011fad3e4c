"""Built-in games, and builders that construct games from arrays and functions."""
