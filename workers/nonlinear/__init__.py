"""The linear algebra of the interior-point method, on batches of blocks.

A block is a deterministic problem, a first stage, or one scenario. `standard_form` gives the notation.
"""
