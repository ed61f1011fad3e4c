"""Runs: settings, metrics, journals, replay and export."""
