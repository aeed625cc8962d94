"""Stochastic linear complementarity problems."""
