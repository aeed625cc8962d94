"""The two-stage quadratic program as users see it."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from scenarist.problems.core.arrays import Floats, Ints, Sparse
from scenarist.problems.twostage.arguments import parse_first_stage, parse_second_stage
from scenarist.problems.twostage.convexity import convex_hessian, convex_second_stage
from scenarist.problems.twostage.model import PresolvedModel, TwoStageModel
from scenarist.problems.uncertainty.arguments import checked_names
from scenarist.problems.uncertainty.input_types import FixedData, FlagsOrIndices, RandomData
from scenarist.problems.uncertainty.scenarios import ListedScenarios


class RandomInputs(NamedTuple):
    """The random quantities as the user knows them. Their values in the scenario ξ are loading @ (ξ, 1)."""

    names: tuple[str, ...]
    loading: Sparse


@dataclass(frozen=True)
class TwoStageNames:
    """The names of a problem and of all its variables and rows, for results, messages and files."""

    problem: str
    x: tuple[str, ...]
    y: tuple[str, ...]
    first_rows: tuple[str, ...]
    second_rows: tuple[str, ...]
    # The columns of the user's variables, if there are auxiliary ones too.
    user_x_columns: Ints | None = None
    user_y_columns: Ints | None = None
    inputs: RandomInputs | None = None  # the user's random parameters, if the model has named ones
    # The rows that were turned into bounds, by the variable's name and whether the bound is its upper one.
    bound_rows: Mapping[tuple[str, bool], str] = field(default_factory=dict)


class TwoStageQP:
    """A two-stage stochastic linear or convex quadratic program, given by its matrices.

    The decision x is made first. The recourse y is chosen once the scenario is known:

        min ½x'Qx + c'x + constant + E[min ½y'Dy + d'y]
        subject to  b_lower ≤ Ax ≤ b_upper,       x_lower ≤ x ≤ x_upper,
                    h_lower ≤ Tx + Wy ≤ h_upper,  y_lower ≤ y ≤ y_upper.

    c: the cost of each first-stage variable. It is required.
    d: the cost of each recourse variable; zero by default.
    Q, D: the Hessians, symmetric and positive semidefinite; zero by default.
    A, T, W: the first-stage, technology and recourse matrices. Any matrix may be dense or sparse.
    b_lower, b_upper, h_lower, h_upper: the bounds on the rows; infinite by default.
    x_lower, x_upper, y_lower, y_upper: the bounds on the variables; 0 and ∞ by default. For any bound, one
        number applies to all entries, and a magnitude of 1e20 or more counts as infinite.
    integer: which first-stage variables are integer: True for all, a flag for each, or their indices.
    probabilities: of the scenarios along the leading axis; equal by default.
    constant: a term that is added to the objective.
    maximize: whether to maximise in both stages. Q and D must then be negative semidefinite.
    x_names, y_names: the names of the variables; x0, x1, … and y0, y1, … by default.

    Each of d, D, W, T, h_lower, h_upper, y_lower and y_upper may be random. Give it with a leading scenario
    axis, as a distribution, or as a list that mixes numbers and distributions. A distribution is a
    `Discrete`, one of scipy.stats, a sampler function of (rng, size), or part of a `Joint`.

    The arguments with a scenario axis form one table. Distributions are independent of that table and of each
    other, except that a `Joint`, or one distribution at the same place in a lower and an upper bound, is
    drawn once.
    """

    def __init__(
        self,
        c: FixedData | None = None,
        Q: FixedData | None = None,
        A: FixedData | None = None,
        b_lower: FixedData | None = None,
        b_upper: FixedData | None = None,
        x_lower: FixedData | None = None,
        x_upper: FixedData | None = None,
        integer: FlagsOrIndices | None = None,
        d: RandomData | None = None,
        D: RandomData | None = None,
        W: RandomData | None = None,
        T: RandomData | None = None,
        h_lower: RandomData | None = None,
        h_upper: RandomData | None = None,
        y_lower: RandomData | None = None,
        y_upper: RandomData | None = None,
        probabilities: ArrayLike | None = None,
        *,
        constant: float = 0.0,
        maximize: bool = False,
        x_names: Sequence[str] | None = None,
        y_names: Sequence[str] | None = None,
    ) -> None:
        first_stage_arguments = {
            "c": c,
            "Q": Q,
            "A": A,
            "b_lower": b_lower,
            "b_upper": b_upper,
            "x_lower": x_lower,
            "x_upper": x_upper,
            "integer": integer,
            "constant": constant,
        }
        second_stage_arguments = {
            "d": d,
            "D": D,
            "W": W,
            "T": T,
            "h_lower": h_lower,
            "h_upper": h_upper,
            "y_lower": y_lower,
            "y_upper": y_upper,
        }
        first = parse_first_stage(first_stage_arguments)
        second, scenarios = parse_second_stage(second_stage_arguments, first.n, probabilities)
        names = TwoStageNames(
            problem="problem",
            x=checked_names("x", x_names, first.n),
            y=checked_names("y", y_names, second.n),
            first_rows=checked_names("b", None, first.m),
            second_rows=checked_names("h", None, second.m),
        )
        self.set_model(TwoStageModel(first, second, scenarios), names, bool(maximize), hessians=("Q", "D"))

    @classmethod
    def from_model(
        cls, model: TwoStageModel, names: TwoStageNames, maximize: bool, hessians: tuple[str, str]
    ) -> Self:
        """Return the problem for a model that was built by other means, such as from a file.

        The arguments are those of `set_model`.
        """
        problem = cls.__new__(cls)
        problem.set_model(model, names, maximize, hessians)
        return problem

    def set_model(
        self, model: TwoStageModel, names: TwoStageNames, maximize: bool, hessians: tuple[str, str]
    ) -> None:
        """Check that a model is convex, and set all of the problem's attributes. Every constructor ends here.

        `model` has the objective as the user wrote it. `hessians` are what messages call Q and D.
        """
        if maximize:
            model = model.negated()
        model = model.with_bounds_uncrossed()
        self.maximize = maximize
        self.numerical_model = _with_convex_hessians(model, hessians)  # always a minimisation
        self.hessian_repaired = self.numerical_model is not model  # whether rounding errors were corrected
        self.presolved: PresolvedModel | None = None
        self.model_names = names
        self.user_x_columns = (
            np.arange(model.first.n) if names.user_x_columns is None else names.user_x_columns
        )
        self.user_y_columns = (
            np.arange(model.second.n) if names.user_y_columns is None else names.user_y_columns
        )

    def with_model(self, model: TwoStageModel) -> Self:
        """Return a copy with another model, which must be a convex minimisation of the same form."""
        other = copy(self)
        other.numerical_model = model
        other.presolved = None
        return other

    def publish_decision(self, x: Floats | None) -> None:
        """Receive the decision of a solve, or None if it found none.

        This does nothing here. A subclass can pass the decision on to the variables of a modelling language.
        """

    def describe_row(self, name: str) -> str:
        """Return how a message refers to a row, or an empty string if the user did not write that row."""
        generated = not name or name.startswith("_")
        return "" if generated else f"row {name}"

    def recourse_for_user(self, y: Floats) -> Any:
        """Return the values of the user's second-stage variables in the form that `Result.recourse` gives."""
        return y

    @property
    def x_names(self) -> tuple[str, ...]:
        """The names of the user's first-stage variables."""
        return tuple(self.model_names.x[j] for j in self.user_x_columns)

    @property
    def y_names(self) -> tuple[str, ...]:
        """The names of the user's second-stage variables."""
        return tuple(self.model_names.y[j] for j in self.user_y_columns)

    @property
    def scenario_count(self) -> int | None:
        """The number of scenarios, or None if a distribution has infinitely many outcomes."""
        return self.numerical_model.scenarios.count

    def __repr__(self) -> str:
        first, second = self.numerical_model.first, self.numerical_model.second
        sizes = f"{first.m} × {first.n}, then {second.m} × {second.n}"
        return f"<TwoStageQP {self.model_names.problem}: {sizes}, {self.scenario_count or '∞'} scenarios>"


def _with_convex_hessians(model: TwoStageModel, hessian_names: tuple[str, str]) -> TwoStageModel:
    """Return the model itself if it is convex, or else a copy whose Hessians are repaired.

    Raises an InputError, which uses these names for Q and D, if rounding does not explain the fault.
    """
    Q_name, D_name = hessian_names
    Q = convex_hessian(Q_name, model.first.hessian)
    second, scenarios = model.second, model.scenarios
    if not second.is_random("D"):
        any_scenario = np.zeros((len(second.positions), 1))
        second = convex_second_stage(D_name, second, any_scenario, label=None)
    elif isinstance(scenarios, ListedScenarios):  # other sources are checked as their scenarios are made
        second = convex_second_stage(D_name, second, second.realise(scenarios.values), scenarios.label)
    if Q is model.first.hessian and second is model.second:
        return model
    return replace(model, first=replace(model.first, hessian=Q), second=second)
