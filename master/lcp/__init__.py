"""The master's part in a stochastic linear complementarity problem (LCP): finding the first stage's f."""
