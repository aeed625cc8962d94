"""AMPL's files: a .nl file holds a problem, and a .sol file carries its solution back (Gay, 2005)."""
