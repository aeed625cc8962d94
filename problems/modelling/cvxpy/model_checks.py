"""Finds the part of a CVXPY model that cannot be used, and says how to rewrite it.

A model must follow CVXPY's DCP rules, which prove it convex, and its DPP rules, which prove its data affine
in the parameters. It must also reduce to an LP or a QP.
"""

from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.utilities import scopes

from scenarist.problems.core.errors import InputError

MAX_QUOTED_LENGTH = 160  # characters
_LINEAR_CONSTRAINTS = (
    cp.constraints.Equality,
    cp.constraints.Inequality,
    cp.Zero,
    cp.NonNeg,
    cp.constraints.NonPos,
)
_ADVICE_BY_ATOM = {
    "pnorm": "use sum_squares in the objective, or norm1 or norm_inf anywhere",
    "power": "only squares can be used; approximate other powers by a maximum of affine pieces",
}


def quoted(item: object) -> str:
    """Return an expression or a constraint as a message shows it: on one line, shortened, in backticks."""
    text = " ".join(str(item).split())
    if len(text) > MAX_QUOTED_LENGTH:
        text = text[: MAX_QUOTED_LENGTH - 1] + "…"
    return f"`{text}`"


def check_rules(problem: cp.Problem) -> None:
    """Raise an InputError unless the model has only ==, <= and >=, and follows the DCP and DPP rules."""
    for place, part in _objective_and_constraints(problem):
        is_objective = part is problem.objective
        if not is_objective and not isinstance(part, _LINEAR_CONSTRAINTS):
            raise InputError(
                f"{place}, {quoted(part)}, is of the kind {type(part).__name__}; only ==, <= and >= between "
                "piecewise-linear expressions can be used"
            )
        if _breaks_dcp(part):
            raise InputError(
                f"{place}: {quoted(_innermost(part, _breaks_dcp))} is not convex by CVXPY's DCP rules. If "
                "that hinges on a parameter's sign, declare it, as in Parameter(nonneg=True)"
            )
        breaks_dpp = _breaks_dpp_in_objective if is_objective else _breaks_dpp
        if breaks_dpp(part):
            raise InputError(
                f"{place}: {quoted(_innermost(part, breaks_dpp))} breaks CVXPY's DPP rules, so its data are "
                "not affine in the random parameters. Make a product, quotient or function of parameters a "
                "Parameter of its own, with its values computed beforehand; or set a new variable equal to "
                "the inner expression, and use that"
            )


def cone_error(problem: cp.Problem) -> InputError:
    """Return the error for a model that compiled to more than a QP. It names the atom at fault if it can."""
    for place, part in _objective_and_constraints(problem):
        in_objective = part is problem.objective
        find_atom = _find_nonquadratic_atom if in_objective else _find_nonlinear_atom
        for expression in part.args:
            atom = find_atom(expression)
            if atom is not None:
                advice = _advice(atom, in_objective)
                return InputError(f"{place}: {quoted(atom)} needs a cone that a QP does not have: {advice}")
    return InputError(
        "the model needs a cone that a QP does not have; use only piecewise-linear and quadratic terms"
    )


def _advice(atom: cp.Expression, in_objective: bool) -> str:
    """Return how to do without an atom that needs a cone."""
    atom_name = type(atom).__name__.lower().removesuffix("approx")  # PnormApprox is a pnorm
    if _applied_to_variables(atom).is_qpwa() or atom_name == "huber":
        where = "inside another nonlinear function" if in_objective else "in a constraint"
        return f"a quadratic term cannot be {where}; add it to the objective with a weight, or use abs"
    return _ADVICE_BY_ATOM.get(atom_name, "replace it by a maximum or minimum of affine pieces")


def _objective_and_constraints(problem: cp.Problem) -> Iterator[tuple[str, Any]]:
    """Yield each part of the model after the words by which a message refers to it."""
    yield "the objective", problem.objective
    for number, constraint in enumerate(problem.constraints):
        yield f"constraint {number}", constraint


def _breaks_dcp(node: Any) -> bool:
    return not node.is_dcp()


def _breaks_dpp(node: Any) -> bool:
    return not node.is_dcp(dpp=True)


def _breaks_dpp_in_objective(node: Any) -> bool:
    with scopes.quad_form_dpp_scope():  # which allows a parameter as the matrix of quad_form
        return _breaks_dpp(node)


def _innermost(node: Any, fails: Callable[[Any], bool]) -> Any:
    """Return the subexpression of a failing node that fails although none of its arguments does."""
    for argument in node.args:
        if fails(argument):
            return _innermost(argument, fails)
    return node


def _find_nonlinear_atom(expression: cp.Expression) -> cp.Expression | None:
    """Return the innermost atom that keeps an expression from being piecewise linear, or None."""
    return _innermost(expression, _has_nonlinear_atom) if _has_nonlinear_atom(expression) else None


def _has_nonlinear_atom(expression: cp.Expression) -> bool:
    """Return whether an atom that is not piecewise linear acts on a variable or a parameter."""
    if not (expression.variables() or expression.parameters()) or not expression.args:
        return False
    return not _is_piecewise_linear(expression) or any(map(_has_nonlinear_atom, expression.args))


def _is_piecewise_linear(atom: cp.Expression) -> bool:
    """Return whether an atom is piecewise linear in its arguments."""
    return isinstance(atom, AffAtom) or bool(_applied_to_variables(atom).is_pwl())


def _applied_to_variables(atom: cp.Expression) -> cp.Expression:
    """Return the atom applied to variables, since CVXPY takes any function of parameters for a constant.

    A constant argument after the first, such as the matrix of a quad_form, is kept.
    """
    arguments = [
        argument if position > 0 and argument.is_constant() else cp.Variable(argument.shape)
        for position, argument in enumerate(atom.args)
    ]
    return atom.copy(arguments)


def _find_nonquadratic_atom(expression: cp.Expression) -> cp.Expression | None:
    """Return an atom that keeps an objective from being that of a QP, or None.

    Squares may only be summed and scaled, and their arguments must be piecewise linear.
    """
    if isinstance(expression, AffAtom):
        atoms = map(_find_nonquadratic_atom, expression.args)
    elif _is_quadratic_atom(expression):
        atoms = map(_find_nonlinear_atom, expression.args)
    else:
        return _find_nonlinear_atom(expression)
    return next((atom for atom in atoms if atom is not None), None)


def _is_quadratic_atom(expression: cp.Expression) -> bool:
    if not expression.args:
        return False
    return _applied_to_variables(expression).has_quadratic_term() and not _is_piecewise_linear(expression)
