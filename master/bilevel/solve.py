"""The solve of a bilevel program from end to end: choose the scenarios, scale, search, and report."""

import math
from dataclasses import replace

from scenarist.master.bilevel.family import Strategy
from scenarist.master.bilevel.local import BilevelSolver
from scenarist.master.bilevel.result import BilevelResult
from scenarist.master.bilevel.scaling import in_fitted_units, typical_sizes, user_units
from scenarist.master.bilevel.search import SearchResult, search
from scenarist.master.bilevel.unscaling import user_result
from scenarist.master.nonlinear.attempt import unassessed_outcome
from scenarist.master.nonlinear.presets import presets_for
from scenarist.master.run.family import Run
from scenarist.master.run.options import EXACT_TOL, Options
from scenarist.master.run.scenario_choice import chosen_scenarios, sampled_if_needed
from scenarist.master.run.stopping import Stop
from scenarist.problems.bilevel.model import BilevelModel
from scenarist.problems.bilevel.problem import Bilevel
from scenarist.problems.core.errors import InputError
from scenarist.workers.pool.opening import shared_pool

DEFAULT_SAMPLES = 1024  # that stand in for a distribution with too many outcomes to list


def solve_bilevel(problem: Bilevel, run: Run) -> BilevelResult:
    """Search for the leader's best decision, by the strategy of the run's method."""
    strategy: Strategy = run.method.build()
    by_penalty = strategy.local_method == "penalty"
    if not strategy.any_reformulation and run.options.reformulation != "kkt":
        run.options.refuse(f"the method {run.method.name}", "reformulation")
    unscaled, options = with_chosen_scenarios(problem.numerical_model, run.options)
    if not by_penalty:
        _check_step_suits_scenarios(unscaled, replace(options, method=strategy.local_method))

    if run.checkpointer.in_user_units:
        model, units = unscaled, user_units(unscaled)
    else:
        model, units = in_fitted_units(unscaled, typical_sizes([unscaled]))
    sense = -1.0 if problem.maximize else 1.0
    progress = run.with_options(options).progress(sense * units.objective, "bilevel", unscaled)
    # The penalty method has no decomposition by scenario.
    solver = BilevelSolver(model.extensive_form() if by_penalty else model, progress.objective_scale, options)
    _check_reformulation_suits_followers(solver, options)

    if problem.crossed_bounds:
        infeasible = unassessed_outcome(Stop("infeasible", problem.crossed_bounds), model.start)
        return user_result(problem, SearchResult(infeasible, [], math.inf), solver, units, progress)
    with shared_pool():
        found = search(solver, progress)
        if solver.model.n != model.n:  # the result is by scenario, which the extensive form is not
            solver = BilevelSolver(model, progress.objective_scale, options)
        return user_result(problem, found, solver, units, progress)


def with_chosen_scenarios(model: BilevelModel, options: Options) -> tuple[BilevelModel, Options]:
    """Return the model over the scenarios to solve, and the options with their tolerance and sample size.

    A distribution with too many outcomes is replaced by one sample.
    """
    if model.n_xi == 0 and model.scenarios.count == 1:
        options.refuse("a deterministic problem", "samples", "sampling")
    options = replace(options, tol=options.tol or EXACT_TOL)
    options = sampled_if_needed(model.scenarios, options, DEFAULT_SAMPLES)
    return model.with_scenarios(chosen_scenarios(model.scenarios, options)), options


def _check_step_suits_scenarios(model: BilevelModel, options: Options) -> None:
    """Raise an error if there are scenarios, and the interior-point method cannot split its step by them."""
    step = presets_for(options, True)[0].step
    if len(model.scenarios) > 1 and step.startswith("cg-"):
        raise InputError(f"step: {step} gives no Schur complements; for scenarios use sparse or dense")


def _check_reformulation_suits_followers(solver: BilevelSolver, options: Options) -> None:
    """Raise an error if the reformulation rests on LP duality, and a follower's problem is no LP."""
    if options.reformulation in (None, "kkt"):
        return
    if not all(follower.functions.is_lp for follower in solver.verifier.followers):
        raise InputError(
            f"reformulation: {options.reformulation} needs a follower that is a linear program in y"
        )
