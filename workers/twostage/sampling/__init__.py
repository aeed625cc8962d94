"""Shards that price a fixed decision over many scenarios."""
