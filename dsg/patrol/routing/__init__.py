"""Patrol routing: shortest paths around barriers, daily orienteering and monthly scheduling."""
