"""Distributions, scenarios and samples, and data that depend on them.

Every problem class describes its uncertainty in the same way. A scenario is a vector ξ, whose coordinates
come from independent random factors, and the problem's data are affine in ξ.
"""
