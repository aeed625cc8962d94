"""Methods for two-stage quadratic programs."""
