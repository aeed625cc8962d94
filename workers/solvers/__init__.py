"""Adapters for general LP, QP and integer solvers, and independent checks of their answers."""
