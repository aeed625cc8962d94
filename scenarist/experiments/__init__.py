"""Grids of runs, their table and their figures."""
