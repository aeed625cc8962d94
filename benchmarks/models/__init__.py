"""Two-stage models of the kinds that users bring, with seeded synthetic data in real units.

Each module has a function `build(size, seed)`, which returns the arguments of `from_cvxpy`.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np


class Model(NamedTuple):
    """The CVXPY model of one scenario, its first-stage variables, and each parameter's table of scenarios."""

    problem: cp.Problem
    first_stage: list[cp.Variable]
    scenarios: dict[cp.Parameter, np.ndarray]
