"""The two-stage quadratic program as users see it."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from scenarist.problems.core.arrays import Floats, Ints, Sparse
from scenarist.problems.twostage.arguments import build_model
from scenarist.problems.twostage.convexity import convex_hessian, convex_second_stage
from scenarist.problems.twostage.model import Model, PresolvedModel
from scenarist.problems.uncertainty.arguments import names_of
from scenarist.problems.uncertainty.scenarios import Table


class Inputs(NamedTuple):
    """The random quantities as the user knows them: loading @ (ξ, 1)."""

    names: tuple[str, ...]
    loading: Sparse


@dataclass(frozen=True)
class Names:
    problem: str
    x: tuple[str, ...]
    y: tuple[str, ...]
    first_rows: tuple[str, ...]
    second_rows: tuple[str, ...]
    shown_x: Ints | None = None  # the user's own variables, where there are auxiliary ones too
    shown_y: Ints | None = None
    inputs: Inputs | None = None
    # The rows that were turned into bounds, by the variable's name and whether the bound is its upper one.
    bound_rows: Mapping[tuple[str, bool], str] = field(default_factory=dict)


class TwoStageQP:
    """min ½x'Qx + c'x + constant + E[min ½y'Dy + d'y]

    subject to  b_lower ≤ Ax ≤ b_upper,       x_lower ≤ x ≤ x_upper,
                h_lower ≤ Tx + Wy ≤ h_upper,  y_lower ≤ y ≤ y_upper.

    Variables are non-negative and row bounds are open unless given. Matrices may be dense or sparse.
    `integer` marks first-stage variables, by flags or indices.

    Each of d, D, W, T, h_lower, h_upper, y_lower and y_upper may be random: with a leading scenario
    axis (weighted by `probabilities`), as a law, or as a list that mixes numbers and laws. A law is a
    `Discrete`, a scipy.stats law, a sampler function of (rng, size), or part of a `Joint`. Laws are
    independent of the table and of each other, except that a `Joint`, or one law at the same place in a
    lower and an upper bound, is drawn once.
    """

    def __init__(
        self,
        c: Any = None,
        Q: Any = None,
        A: Any = None,
        b_lower: Any = None,
        b_upper: Any = None,
        x_lower: Any = None,
        x_upper: Any = None,
        integer: Any = None,
        d: Any = None,
        D: Any = None,
        W: Any = None,
        T: Any = None,
        h_lower: Any = None,
        h_upper: Any = None,
        y_lower: Any = None,
        y_upper: Any = None,
        probabilities: Any = None,
        *,
        constant: float = 0.0,
        maximize: bool = False,
        x_names: Sequence[str] | None = None,
        y_names: Sequence[str] | None = None,
    ) -> None:
        model = build_model(dict(locals()))
        names = Names(
            "problem",
            names_of("x", x_names, model.first.n),
            names_of("y", y_names, model.second.n),
            names_of("b", None, model.first.m),
            names_of("h", None, model.second.m),
        )
        self.set_model(model, names, bool(maximize), ("Q", "D"))

    @classmethod
    def from_model(cls, model: Model, names: Names, maximize: bool, hessians: tuple[str, str]) -> Self:
        """For readers. `model` has the objective as written; `hessians` name the two in messages."""
        problem = cls.__new__(cls)
        problem.set_model(model, names, maximize, hessians)
        return problem

    def set_model(self, model: Model, names: Names, maximize: bool, hessians: tuple[str, str]) -> None:
        model = model.negated() if maximize else model
        model = model.with_bounds_uncrossed()
        self.numerical_model = _convex(model, hessians)
        self.hessian_repaired = (
            self.numerical_model is not model
        )  # whether a Hessian was changed for its rounding
        self.model_names = names
        self.presolved: PresolvedModel | None = None
        self.user_x_columns = np.arange(model.first.n) if names.shown_x is None else names.shown_x
        self.user_y_columns = np.arange(model.second.n) if names.shown_y is None else names.shown_y
        self.maximize = maximize

    def with_model(self, model: Model) -> Self:
        """`model` is a minimisation of the same form, known to be convex."""
        other = copy(self)
        other.numerical_model, other.presolved = model, None
        return other

    def publish_decision(self, x: Floats | None) -> None:
        """Told the decision after each solve."""

    def describe_row(self, name: str) -> str:
        """Return how a message refers to a row, or nothing if the user did not write it."""
        return f"row {name}" if name and not name.startswith("_") else ""

    def recourse_for_user(self, y: Floats) -> Any:
        """The user's second-stage variables in the form that `Result.recourse` returns."""
        return y

    @property
    def x_names(self) -> tuple[str, ...]:
        return tuple(self.model_names.x[j] for j in self.user_x_columns)

    @property
    def y_names(self) -> tuple[str, ...]:
        return tuple(self.model_names.y[j] for j in self.user_y_columns)

    @property
    def scenario_count(self) -> int | None:
        """None when a law has infinitely many outcomes."""
        return self.numerical_model.scenarios.count

    def __repr__(self) -> str:
        first, second = self.numerical_model.first, self.numerical_model.second
        sizes = f"{first.m} × {first.n}, then {second.m} × {second.n}"
        return f"<TwoStageQP {self.model_names.problem}: {sizes}, {self.scenario_count or '∞'} scenarios>"


def _convex(model: Model, names: tuple[str, str]) -> Model:
    """Return the model, with any Hessian that is indefinite by rounding repaired. `names` are those of the
    two Hessians in messages."""
    hessian, second, scenarios = convex_hessian(names[0], model.first.hessian), model.second, model.scenarios
    if not second.is_random("D"):
        second = convex_second_stage(names[1], second, np.zeros((len(second.positions), 1)), None)
    elif isinstance(scenarios, Table):  # other sources are checked as their scenarios are made
        second = convex_second_stage(names[1], second, second.realise(scenarios.values), scenarios.label)
    if hessian is model.first.hessian and second is model.second:
        return model
    return replace(model, first=replace(model.first, hessian=hessian), second=second)
