"""Shards of scenario KKT blocks."""
