"""Two-stage stochastic MPCCs and nonlinear programs."""
