"""Patrol and incident records: reading logs, posts and barriers, and aggregating events by month and site."""
