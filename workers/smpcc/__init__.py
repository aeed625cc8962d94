"""The scenario blocks of a stochastic MPCC, as workers hold them."""
