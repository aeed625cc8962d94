"""The master problem as one sparse program, for general solvers.

It gives vertex solutions, rays and integer solutions, and takes any size of first stage. Variables are
(x, θ), where θ[g] is group g's share of the recourse times the number of groups.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from scenarist.master.twostage.lshaped.cuts import Cuts
from scenarist.master.twostage.lshaped.feasible_set import FeasibleSet
from scenarist.problems.core.arrays import Flags, Floats, Sparse
from scenarist.problems.core.program import Program
from scenarist.workers.solvers.continuous import checked, is_exact
from scenarist.workers.solvers.general import solve_program
from scenarist.workers.solvers.highs import HighsModel
from scenarist.workers.solvers.solution import Solution, dual_bound


class SparseMaster:
    def __init__(self, first: Program, cuts: Cuts, feasible: FeasibleSet) -> None:
        self._first, self._cuts, self._feasible, groups = first, cuts, feasible, cuts.groups
        self._is_cut, self._barriers = np.zeros(first.m, bool), 0
        program = first.relaxed().extended(np.full(groups, 1 / groups), -np.inf)
        self._program = replace(program, matrix=program.matrix.tocsr())
        self._warm = None if first.quadratic else HighsModel(self._program, presolve="off")

    def minimise(self, box: tuple[Floats, Floats] | None, deadline: float) -> Solution:
        """Over continuous x, within the box if there is one. The bound holds without the box."""
        self._load_new_cuts()
        program, n = self._program, self._first.n
        if box:
            lower, upper = program.lower.copy(), program.upper.copy()
            lower[:n], upper[:n] = box
            program = replace(program, lower=lower, upper=upper)
        found = None
        if self._warm:
            self._warm.set_bounds(program.lower[:n], program.upper[:n])
            found = replace(checked(program, self._warm.solve(deadline)), outcome="optimal")
        if found is None or not is_exact(found):
            found = solve_program(program, deadline)
        if found.outcome != "optimal":
            return found
        self._cuts.mark_useful(self.cut_weights(found) > 1e-6)
        barriers = found.z[self._first.m :][~self._is_cut[self._first.m :]]
        bound = dual_bound(self._program, found.x, found.z) if box else found.bound
        return replace(found, bound=bound - self._feasible.doubt(barriers, found.x[:n]))

    def cut_weights(self, found: Solution) -> Floats:
        """The cuts' multipliers in a solution from `minimise`; each group's sum to one."""
        return found.z[self._is_cut] * self._cuts.groups

    def minimise_integer(self, gap: float, deadline: float) -> Solution:
        self._load_new_cuts()
        integer = np.concatenate([self._first.integer, np.zeros(self._cuts.groups, bool)])
        return solve_program(replace(self._program, integer=integer), deadline, gap)

    def keep_cuts(self, kept: Flags) -> None:
        rows, program = ~self._is_cut, self._program
        rows[self._is_cut] = kept[: self._is_cut.sum()]
        lower, upper = program.row_lower[rows], program.row_upper[rows]
        self._program = replace(program, matrix=program.matrix[rows], row_lower=lower, row_upper=upper)
        self._is_cut = self._is_cut[rows]
        if self._warm:
            self._warm.delete_rows(np.flatnonzero(~rows))

    def _load_new_cuts(self) -> None:
        cuts, groups, new = self._cuts, self._cuts.groups, slice(int(self._is_cut.sum()), None)
        barriers, limits = self._feasible.slopes[self._barriers :], self._feasible.limits[self._barriers :]
        self._barriers += len(limits)
        owners = cuts.owners[new]
        if count := len(owners) + len(limits):
            theta = sparse.csr_array(
                (np.ones(len(owners)), (np.arange(len(owners)), owners)), (count, groups)
            )
            slopes = sparse.csr_array(-np.vstack([groups * cuts.slopes[new], barriers]))
            lower = np.concatenate([groups * cuts.intercepts[new], -limits])
            self._add_rows(sparse.hstack([slopes, theta], format="csr"), lower)
            self._is_cut = np.append(self._is_cut, np.arange(count) < len(owners))

    def _add_rows(self, rows: Sparse, lower: Floats) -> None:
        self._program = self._program.with_rows(rows, lower)
        if self._warm:
            self._warm.add_rows(rows, lower, np.full(len(lower), np.inf))
