"""Sparse linear algebra on batches of matrices that share one pattern."""
