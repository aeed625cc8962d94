"""Two-stage quadratic programs."""
