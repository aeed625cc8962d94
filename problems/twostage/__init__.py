"""Two-stage stochastic linear and quadratic programs, and the forms in which the solvers take them."""
