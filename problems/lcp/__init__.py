"""Stochastic linear complementarity problems (LCPs): the users' class, its numerical form and its scaling."""
