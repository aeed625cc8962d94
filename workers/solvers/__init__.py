"""Adapters for general LP, QP and integer solvers."""
