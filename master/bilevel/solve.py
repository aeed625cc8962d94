"""Solves a bilevel program: picks the scenarios, searches, and reports in the user's terms."""

import math
from dataclasses import replace

import numpy as np

from scenarist.master.bilevel.family import Strategy
from scenarist.master.bilevel.local import BilevelSolver
from scenarist.master.bilevel.result import BilevelResult, LocalSolution
from scenarist.master.bilevel.search import Search, search
from scenarist.master.bilevel.units import Units, given_units, in_fitted_units, typical_sizes
from scenarist.master.nonlinear.attempt import unexamined
from scenarist.master.nonlinear.infeasibility import misses
from scenarist.master.nonlinear.loop import OVERFLOWING, UNBOUNDED
from scenarist.master.nonlinear.recipe import recipes_for
from scenarist.master.run.family import Run
from scenarist.master.run.listed_outcomes import ListedOutcomes
from scenarist.master.run.options import EXACT_TOL, Options
from scenarist.master.run.progress import Progress
from scenarist.master.run.result import Certificate
from scenarist.master.run.scenario_choice import chosen_scenarios, sampled_if_needed
from scenarist.master.run.stopping import Stop
from scenarist.problems.bilevel.model import BilevelModel
from scenarist.problems.bilevel.problem import Bilevel
from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.errors import InputError
from scenarist.problems.uncertainty.scenarios import Scenarios
from scenarist.workers.nonlinear.breaches import MAX_BREACHES
from scenarist.workers.nonlinear.evaluator import Batched
from scenarist.workers.pool.opening import one_pool

SAMPLES = 1024
OPTIMISTIC = " Among equally good responses, the follower takes the one best for the leader (optimistic)."


def with_scenarios(model: BilevelModel, options: Options) -> tuple[BilevelModel, Options]:
    """A law with too many outcomes is replaced by one sample."""
    if model.leader.function.numel_in(1) == 0 and model.scenarios.count == 1:
        options.refuse("a deterministic problem", "samples", "sampling")
    options = sampled_if_needed(model.scenarios, replace(options, tol=options.tol or EXACT_TOL), SAMPLES)
    listed = model.listed(chosen_scenarios(model.scenarios, options))
    return listed, options


def check_step_suits_scenarios(model: BilevelModel, options: Options) -> None:
    """Raise an error if there are scenarios, and the interior-point method cannot split its step by them."""
    step = recipes_for(options, True)[0].step
    if len(model.scenarios) > 1 and step.startswith("cg-"):
        raise InputError(f"step: {step} gives no Schur complements; for scenarios use sparse or dense")


def solve_bilevel(problem: Bilevel, run: Run) -> BilevelResult:
    """Search for the leader's best decision, by the strategy of the run's method."""
    strategy: Strategy = run.method.build()
    if not strategy.any_reformulation and run.options.reformulation != "kkt":
        run.options.refuse(f"the method {run.method.name}", "reformulation")
    sense = -1.0 if problem.maximize else 1.0
    model, options = with_scenarios(problem.numerical_model, run.options)
    if strategy.local_method != "penalty":
        check_step_suits_scenarios(model, replace(options, method=strategy.local_method))
    given, units = model, given_units(model)
    if not run.checkpointer.in_user_units:
        model, units = in_fitted_units(given, typical_sizes([given]))
    progress = run.with_options(options).progress(sense * units.objective, "bilevel", given)
    # The penalty method has no decomposition.
    solver = BilevelSolver(
        model.extensive() if strategy.local_method == "penalty" else model, progress.objective_scale, options
    )
    if options.reformulation not in (None, "kkt") and not all(
        own.linear for own in solver.verifier.followers
    ):
        raise InputError(
            f"reformulation: {options.reformulation} needs a follower that is a linear program in y"
        )
    if problem.crossed_bounds:
        infeasible = unexamined(Stop("infeasible", problem.crossed_bounds), model.start)
        return _result(problem, solver, units, Search(infeasible, [], math.inf), progress)
    with one_pool():
        found = search(solver, progress)
        if solver.model.n != model.n:
            solver = BilevelSolver(model, progress.objective_scale, options)
        return _result(problem, solver, units, found, progress)


def _result(
    problem: Bilevel, solver: BilevelSolver, units: Units, found: Search, progress: Progress
) -> BilevelResult:
    model, options, unit, (stop, verdict) = (
        solver.model,
        progress.options,
        progress.objective_scale,
        found.best[:2],
    )
    if verdict.feasible and verdict.objective * units.objective < -OVERFLOWING:
        stop = Stop("unbounded", UNBOUNDED)
    nx, count, feasible = model.nx, len(model.scenarios), verdict.feasible and stop.status != "unbounded"
    value = verdict.objective if feasible else -math.inf if stop.status == "unbounded" else math.inf
    lower, upper = sorted((unit * min(found.bound, value) + 0.0, unit * value + 0.0))
    certificate: Certificate = "global" if found.proven else "feasible" if feasible else "none"
    if feasible and not found.proven and verdict.stationarity != "none" and not verdict.descends:
        certificate = "second_order" if verdict.second_order else "stationary"
    scaled, outcomes, follower_objective, gap = model.spread(found.best.x), None, None, None
    points = scaled * units.variables + 0.0
    if feasible:
        own = solver.verifier.follower_values(scaled)[0] * (-1 if problem.follower_maximize else 1)
        figures = np.column_stack([unit * solver.verifier.leader_values(scaled), own, points[:, nx:]]) + 0.0
        outcomes = ListedOutcomes(
            model.scenarios, ("objective", "follower_objective", *problem.y_names), figures, 2, figures[:, 0]
        )
        follower_objective, gap = float(model.data[1] @ own) + 0.0, float(found.best.multipliers[0])
    regret = max(value - found.bound, 0.0) if feasible else math.inf
    local = "interior" if options.method == "auto" else options.method
    random = model.leader.function.numel_in(1) > 0
    remark = OPTIMISTIC
    if stop.status == "infeasible" and not problem.crossed_bounds:
        remark = misses(_missed(problem, model.scenarios if random else None, points, progress.tol)) + remark
    return BilevelResult(
        **progress.run_fields(stop, model.scenarios if random else None, remark),
        certificate=certificate,
        method="branch-and-bound" if found.proven else local,
        objective=unit * value + 0.0 if feasible else None,
        lower_bound=lower,
        upper_bound=upper,
        gap=regret / max(abs(value), 1.0) if feasible else math.inf,
        optimality_gap=regret * units.objective,
        x=points[0, :nx] if feasible else None,
        x_names=problem.x_names,
        residual=verdict.violation if feasible else None,
        outcomes=outcomes,
        y=points[0, nx:] if feasible and count == 1 else None,
        y_names=problem.y_names,
        follower_objective=follower_objective,
        follower_gap=gap,
        local_solutions=tuple(
            LocalSolution(
                unit * own.verdict.objective + 0.0,
                own.x[:nx] * units.variables[:nx] + 0.0,
                own.x[nx:] * units.variables[nx:] + 0.0 if count == 1 else None,
                starts,
            )
            for own, starts in found.solutions
        ),
    )


def _missed(problem: Bilevel, scenarios: Scenarios | None, points: Floats, tol: float) -> list[str]:
    """Return words for the constraints that these points, a row per scenario, miss by most."""
    model = (
        problem.numerical_model
        if scenarios is None
        else replace(problem.numerical_model, scenarios=scenarios)
    )
    parts = []
    for level in (model.leader, *model.followers):
        _, below, equal = Batched(level.function)(points, model.data[0])
        parts += [below, np.abs(equal)]
    amounts = np.nan_to_num(np.hstack(parts))
    worst, missed = amounts.max(axis=0), []
    for row in np.argsort(-worst, kind="stable")[: min(MAX_BREACHES, int((worst > tol).sum()))]:
        place = "" if scenarios is None else f" in {scenarios.label(int(amounts[:, row].argmax()))}"
        missed.append(f"{problem.level_row_names[row]} by {worst[row]:.3g}{place}")
    return missed
