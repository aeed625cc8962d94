"""The SMPS format for stochastic programs.

A problem is three files. The core file is a deterministic problem in MPS format, the time file divides its
rows and columns into periods (stages), and the stoch file says which of its numbers are random, and how.
"""
