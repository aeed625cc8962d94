"""The CVXPY front end."""
