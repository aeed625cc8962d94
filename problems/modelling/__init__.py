"""The CVXPY front end. Only this folder imports CVXPY."""
