"""Offline planning: policies computed without a connected follower."""
