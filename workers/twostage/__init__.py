"""Solves second-stage problems in batches, checks the solutions, and turns them into cuts."""
