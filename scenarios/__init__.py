"""Games: their model, file formats, built-in instances, and solvers for a known follower."""
