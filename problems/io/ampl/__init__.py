"""AMPL's .nl and .sol files (Gay, 2005)."""
