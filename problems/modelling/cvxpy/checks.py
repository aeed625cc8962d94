"""Finds the part of a CVXPY model that cannot be used, and says how to rewrite it."""

from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
from cvxpy.utilities import scopes

from scenarist.problems.core.errors import InputError

LONGEST_SHOWN = 160
_LINEAR = (cp.constraints.Equality, cp.constraints.Inequality, cp.Zero, cp.NonNeg, cp.constraints.NonPos)
_REWRITES = {
    "pnorm": "use sum_squares in the objective, or norm1 or norm_inf anywhere",
    "power": "only squares can be used; approximate other powers by a maximum of affine pieces",
}


def shown(item: Any) -> str:
    text = " ".join(str(item).split())
    return f"`{text if len(text) <= LONGEST_SHOWN else text[: LONGEST_SHOWN - 1] + '…'}`"


def check_rules(problem: Any) -> None:
    """The model must be convex, and its data affine in the random parameters."""
    for place, part in _parts(problem):
        if part is not problem.objective and not isinstance(part, _LINEAR):
            raise InputError(
                f"{place}, {shown(part)}, is of the kind {type(part).__name__}; only ==, <= and >= between "
                "piecewise-linear expressions can be used"
            )
        if not part.is_dcp():
            culprit = _smallest(part, lambda own: not own.is_dcp())
            raise InputError(
                f"{place}: {shown(culprit)} is not convex by CVXPY's DCP rules. If that hinges on a "
                "parameter's sign, declare it, as in Parameter(nonneg=True)"
            )
        breaks = _breaks_dpp_in_objective if part is problem.objective else _breaks_dpp
        if breaks(part):
            raise InputError(
                f"{place}: {shown(_smallest(part, breaks))} breaks CVXPY's DPP rules, so its data are not "
                "affine in the random parameters. Make a product, quotient or function of parameters a "
                "Parameter of its own, with its values computed beforehand; or set a new variable equal to "
                "the inner expression, and use that"
            )


def cone_error(problem: Any) -> InputError:
    """For a model that compiled to more than a QP."""
    for place, part in _parts(problem):
        in_objective = part is problem.objective
        for expression in part.args:
            if (culprit := _not_quadratic(expression) if in_objective else _not_linear(expression)) is None:
                continue
            kind = type(culprit).__name__.lower().removesuffix("approx")
            if _of_variables(culprit).is_qpwa() or kind == "huber":
                where = "inside another nonlinear function" if in_objective else "in a constraint"
                advice = (
                    f"a quadratic term cannot be {where}; add it to the objective with a weight, or use abs"
                )
            else:
                advice = _REWRITES.get(kind, "replace it by a maximum or minimum of affine pieces")
            return InputError(f"{place}: {shown(culprit)} needs a cone that a QP does not have: {advice}")
    return InputError(
        "the model needs a cone that a QP does not have; use only piecewise-linear and quadratic terms"
    )


def _parts(problem: Any) -> Iterator[tuple[str, Any]]:
    yield "the objective", problem.objective
    for number, constraint in enumerate(problem.constraints):
        yield f"constraint {number}", constraint


def _breaks_dpp(item: Any) -> bool:
    return not item.is_dcp(dpp=True)


def _breaks_dpp_in_objective(item: Any) -> bool:
    with scopes.quad_form_dpp_scope():  # which allows a parameter as the matrix of quad_form
        return _breaks_dpp(item)


def _smallest(item: Any, fails: Callable[[Any], bool]) -> Any:
    return next((_smallest(argument, fails) for argument in item.args if fails(argument)), item)


def _not_linear(expression: Any) -> Any:
    def fails(own: Any) -> bool:
        if not (own.variables() or own.parameters()) or not own.args:
            return False
        return not _keeps_linear(own) or any(map(fails, own.args))

    return _smallest(expression, fails) if fails(expression) else None


def _keeps_linear(atom: Any) -> bool:
    """Whether the atom is piecewise linear in its arguments."""
    if isinstance(atom, cp.atoms.affine.affine_atom.AffAtom):
        return True
    return bool(_of_variables(atom).is_pwl())


def _of_variables(atom: Any) -> Any:
    """Return the atom applied to variables, since CVXPY takes any function of parameters for a constant."""
    stand_ins = [
        own if own.is_constant() and i else cp.Variable(own.shape) for i, own in enumerate(atom.args)
    ]
    return atom.copy(stand_ins)


def _not_quadratic(expression: Any) -> Any:
    """Squares may only be summed and scaled on their way to the objective."""
    if isinstance(expression, cp.atoms.affine.affine_atom.AffAtom):
        culprits = map(_not_quadratic, expression.args)
    elif expression.args and _of_variables(expression).has_quadratic_term() and not _keeps_linear(expression):
        culprits = map(_not_linear, expression.args)
    else:
        return _not_linear(expression)
    return next((culprit for culprit in culprits if culprit is not None), None)
