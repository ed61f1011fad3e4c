"""Readers for the files that users supply: games, site tables, points, histories and follower scripts."""
