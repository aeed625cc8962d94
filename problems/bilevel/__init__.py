"""Bilevel programs: a leader, its followers, and the single-level reformulations."""
