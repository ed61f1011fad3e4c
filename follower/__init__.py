"""The follower: simulated behaviors, terminal and web interfaces for people, and the daemon."""
