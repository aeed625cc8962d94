"""A local solve of a deterministic problem: each recipe in turn, until one succeeds."""

import math

import numpy as np

from scenarist.master.nonlinear.attempt import Outcome, attempt, first_terms
from scenarist.master.nonlinear.log import Log
from scenarist.master.nonlinear.recipe import Recipe, recipes_for
from scenarist.master.nonlinear.system import System
from scenarist.master.nonlinear.verdict import examine
from scenarist.master.progress import Progress, Stop
from scenarist.problems.arrays import Floats
from scenarist.workers.nonlinear.blocks import Blocks
from scenarist.workers.nonlinear.evaluator import Evaluator
from scenarist.workers.nonlinear.form import Form, Layout
from scenarist.workers.nonlinear.scaling import Scales, slopes
from scenarist.workers.nonlinear.starts import start_at

NO_SCENARIO = np.zeros((1, 0))
PATIENCE, MOST_ITERATIONS = 500, 3000  # of a recipe that has another behind it, and of the last
UNDEFINED = "The functions or their derivatives are not finite at the start, nor at points around it."


def solve_locally(evaluator: Evaluator, start: Floats, progress: Progress, sense: float) -> Outcome:
    """`sense` is −1 if the user maximises."""
    recipes, outcomes = recipes_for(progress.options), []
    with np.errstate(all="ignore"):
        scales = slopes(evaluator, start, NO_SCENARIO).scales()
        progress.unit = sense / scales.objective
        for recipe in recipes:
            last = MOST_ITERATIONS if progress.options.max_iterations is None else math.inf
            outcomes.append(_try(evaluator, scales, start, progress, recipe, last if recipe is recipes[-1] else PATIENCE))
            if outcomes[-1].final:
                break
    return conclusion(outcomes)


def conclusion(outcomes: list[Outcome]) -> Outcome:
    best, last = min(outcomes, key=Outcome.rank), outcomes[-1]
    if last.final and best.stop.status != "solved":
        return best._replace(stop=last.stop)
    infeasible = [own for own in outcomes if own.stop.status == "infeasible"]
    return min(infeasible, key=Outcome.rank) if infeasible and not best.verdict.feasible else best


def root_of(evaluator: Evaluator, scales: Scales, recipe: Recipe, coupled: int = 0) -> Blocks:
    form = Form(evaluator, scales, Layout(recipe.complementarity == "relaxation", recipe.step == "dense", coupled))
    root = Blocks(form, NO_SCENARIO, np.ones(1))
    if recipe.step.startswith("cg-"):
        from scenarist.workers.nonlinear.krylov import Krylov

        root.krylov = Krylov(form, recipe.step)
    return root


def _try(evaluator: Evaluator, scales: Scales, start: Floats, progress: Progress, recipe: Recipe, budget: float) -> Outcome:
    system = System(root_of(evaluator, scales, recipe))
    pairs, terms = first_terms(recipe, len(evaluator.model.pairs.signs) > 0)
    if start_at(system.root, terms, start):
        verdict = examine(system, progress.tol)
        return Outcome(Stop("stalled", UNDEFINED), verdict, start, np.zeros(evaluator.model.m), True)
    return attempt(system, Log(progress, system, budget), recipe, pairs, terms)
