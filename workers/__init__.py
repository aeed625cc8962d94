"""Shards that own scenarios, their kernels, and the pool that runs them."""
