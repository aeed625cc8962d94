"""The interior-point method for two-stage linear and quadratic programs, which works by scenario blocks."""
