"""Scenario tables: reading them from files and frames, and writing results as CSV."""
