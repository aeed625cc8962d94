"""Nonlinear programs, with or without complementarity pairs."""
