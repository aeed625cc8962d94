"""Distributions, scenarios and samples, and data that depend on them."""
