"""Numerical tolerances. They apply to the scaled problem, whose numbers are near one."""

SOLVER = 1e-9  # what solvers are asked for, in rows, bounds and reduced costs
PRIMAL = 1e-7  # a point is feasible if no violation exceeds this, relative to 1 + the size of its terms
# A reduced cost counts as zero below DUAL × min(DUAL_FLOOR + size, DUAL_CAP) + ROUNDING × size, where size
# is that of its terms. The cap stops huge multipliers from buying themselves a loose test.
DUAL, DUAL_FLOOR, DUAL_CAP, ROUNDING = 1e-8, 0.1, 10.0, 1e-12
CUT_DEPTH = 1e-8  # the least violation, per unit of its ray, for which a feasibility cut is made
RAY = 1e-11  # replaces DUAL for a kernel's ray, as errors in feasibility cuts can remove the optimum
RAY_SHARE = 1e-7  # a row with a smaller share of a Farkas ray is not named as part of the conflict
GAP = 1e-9  # the relative duality gap below which an answer is exact
FAR_BOUND = 1e3  # a bound this distant is not charged for a multiplier that counts as zero
HUGE_BOUND = 1e5  # solvers first try without bounds beyond this
