"""The master problem: the first stage, with each group's recourse replaced by its cuts."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from scenarist.master.twostage.feasible_set import FeasibleSet
from scenarist.master.twostage.progress import Progress, Stop
from scenarist.master.twostage.rounds import Round
from scenarist.problems.arrays import Floats, Sparse
from scenarist.problems.program import Program
from scenarist.workers.solvers.continuous import checked, is_exact
from scenarist.workers.solvers.general import solve_program
from scenarist.workers.solvers.highs import HighsModel
from scenarist.workers.solvers.solution import Solution, dual_bound

Box = tuple[Floats, Floats]


@dataclass(frozen=True)
class Proposal:
    x: Floats  # a direction of descent, if `unbounded`
    value: float  # of the model at x
    bound: float  # on the whole problem, even if x was confined to a box
    unbounded: bool = False


class MasterProblem:
    """Variables are (x, θ), where θ[g] is group g's share of the recourse times the number of groups."""

    def __init__(self, first: Program, groups: int, feasible: FeasibleSet, progress: Progress) -> None:
        self._first, self._groups, self._feasible, self._progress = first, groups, feasible, progress
        self._slopes, self._intercepts = np.empty((0, first.n)), np.empty(0)
        self._owners = np.empty(0, np.int64)
        self._feasibility_cuts = 0
        free = np.full(groups, np.inf)
        self._program = Program(
            np.concatenate([first.cost, np.full(groups, 1 / groups)]),
            sparse.block_diag([first.hessian, sparse.csc_array((groups, groups))], format="csc"),
            sparse.hstack([first.matrix, sparse.csr_array((first.m, groups))], format="csr"),
            first.row_lower,
            first.row_upper,
            np.concatenate([first.lower, -free]),
            np.concatenate([first.upper, free]),
            np.zeros(first.n + groups, bool),
            first.constant,
        )
        self._warm = None if first.quadratic else HighsModel(self._program, presolve="off")

    @property
    def entries(self) -> int:
        return int(self._program.matrix.nnz)

    def shares(self, x: Floats) -> Floats:
        """The model of each group's share of the recourse at x."""
        shares = np.full(self._groups, -np.inf)
        np.maximum.at(shares, self._owners, self._intercepts + self._slopes @ x)
        return shares

    def value(self, x: Floats) -> float:
        return self._first.objective(x) + float(self.shares(x).sum())

    def add(self, round: Round) -> int:
        """Add new feasibility cuts, and the optimality cuts that raise the model, which are counted."""
        known = np.isfinite(round.lower)
        rounding = 1e-13 * (np.abs(np.where(known, round.lower, 0)) + 1 / self._groups)
        owners = np.flatnonzero(round.lower > self.shares(round.x) + rounding)
        slopes = round.slopes[owners]
        intercepts = round.lower[owners] - slopes @ round.x
        self._slopes, self._owners = np.vstack([self._slopes, slopes]), np.append(self._owners, owners)
        self._intercepts = np.append(self._intercepts, intercepts)

        new = slice(self._feasibility_cuts, None)
        barriers, limits = self._feasible.slopes[new], self._feasible.limits[new]
        self._feasibility_cuts += len(limits)
        count = len(owners) + len(limits)
        theta = sparse.csr_array(
            (np.ones(len(owners)), (np.arange(len(owners)), owners)), (count, self._groups)
        )
        rows = sparse.hstack(
            [sparse.csr_array(-np.vstack([self._groups * slopes, barriers])), theta], format="csr"
        )
        self._add_rows(rows, np.concatenate([self._groups * intercepts, -limits]))
        return len(owners)

    def _add_rows(self, rows: Sparse, lower: Floats) -> None:
        program, upper = self._program, np.full(len(lower), np.inf)
        self._program = replace(
            program,
            matrix=sparse.vstack([program.matrix, rows], format="csr"),
            row_lower=np.concatenate([program.row_lower, lower]),
            row_upper=np.concatenate([program.row_upper, upper]),
        )
        if self._warm:
            self._warm.add_rows(rows, lower, upper)

    def minimise(self, box: Box | None = None) -> Proposal | None:
        """Over continuous x, within the box if there is one. None if that leaves no point."""
        program, n = self._program, self._first.n
        if box:
            lower, upper = program.lower.copy(), program.upper.copy()
            lower[:n], upper[:n] = np.maximum(lower[:n], box[0]), np.minimum(upper[:n], box[1])
            program = replace(program, lower=lower, upper=upper)
        found = None
        if self._warm:
            self._warm.set_bounds(program.lower[:n], program.upper[:n])
            found = replace(checked(program, self._warm.solve(self._progress.deadline)), outcome="optimal")
        if found is None or not is_exact(found):
            found = solve_program(program, self._progress.deadline)
        if box and found.outcome == "optimal":
            found = replace(found, bound=dual_bound(self._program, found.x, found.z))
        return self._proposal(found)

    def minimise_integer(self, gap: float) -> Proposal | None:
        integer = np.concatenate([self._first.integer, np.zeros(self._groups, bool)])
        found = solve_program(replace(self._program, integer=integer), self._progress.deadline, gap)
        if found.outcome == "time_limit":
            self._progress.raise_lower(found.bound)
        return self._proposal(found)

    def _proposal(self, found: Solution) -> Proposal | None:
        x = found.x[: self._first.n]
        if found.outcome == "time_limit":
            raise Stop("time_limit")
        if found.outcome == "failed":
            raise Stop("stalled", "No solver could solve the master problem.")
        if found.outcome == "unbounded":
            return Proposal(x / max(np.abs(x).max(), 1e-300), -np.inf, -np.inf, unbounded=True)
        return None if found.outcome == "infeasible" else Proposal(x, self.value(x), found.bound)
