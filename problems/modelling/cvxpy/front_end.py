"""Makes a two-stage problem from a CVXPY model of one scenario."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.errors import InputError
from scenarist.problems.modelling.cvxpy.attributes import integer_entries
from scenarist.problems.modelling.cvxpy.compiler import ModelCompiler
from scenarist.problems.modelling.cvxpy.model_checks import quoted
from scenarist.problems.modelling.cvxpy.parameters import RandomParameters
from scenarist.problems.modelling.cvxpy.stage_split import SplitModel, UserVariables, split_into_stages
from scenarist.problems.twostage.problem import RandomInputs, TwoStageNames, TwoStageQP

_HESSIAN_NAMES = ("the quadratic cost of the first stage", "the quadratic cost")


class ValuesByVariable(dict[Any, Floats]):
    """The values of CVXPY variables, which can be looked up by the variable or by its name."""

    def __missing__(self, key: object) -> Floats:
        found = [value for variable, value in self.items() if isinstance(key, str) and variable.name() == key]
        if len(found) != 1:
            raise KeyError(f"{key} is not one second-stage variable")
        return found[0]


@dataclass(frozen=True, eq=False)
class _UserConstraint:
    """A constraint of the user's model, kept for messages. Only its text is pickled."""

    constraint: cp.Constraint | str
    shape: tuple[int, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return _UserConstraint, (str(self.constraint), self.shape)


class CvxpyTwoStageQP(TwoStageQP):
    """A two-stage problem that reports in terms of the variables and constraints of a CVXPY model."""

    def __init__(
        self,
        problem: cp.Problem,
        first_stage: list[cp.Variable],
        second_stage: list[cp.Variable],
        split: SplitModel,
        names: TwoStageNames,
    ) -> None:
        """Make the problem from the user's model, its variables by stage, and its compiled form `split`."""
        maximize = isinstance(problem.objective, cp.Maximize)
        as_written = split.model.negated() if maximize else split.model  # CVXPY compiles to a minimisation
        self.set_model(as_written, names, maximize, _HESSIAN_NAMES)
        if not self.hessian_repaired:  # the presolved form has the Hessians as they were given
            self.presolved = split.presolved
        self.first_stage_variables = first_stage
        self._second_stage = second_stage
        self._constraints = [
            _UserConstraint(constraint, constraint.shape) for constraint in problem.constraints
        ]

    def describe_row(self, name: str) -> str:
        """Return the number, entry and text of the user's constraint that gave a row, or an empty string."""
        match = re.fullmatch(r"constraint(\d+)(?:\[(\d+)\])?", name)
        if match is None:
            return ""
        number, row = match.groups()
        source = self._constraints[int(number)]
        # CVXPY stacks a constraint's columns.
        index = () if row is None else np.unravel_index(int(row), source.shape, order="F")
        return f"constraint {_indexed(number, index)} ({quoted(source.constraint)})"

    def publish_decision(self, x: Floats | None) -> None:
        """Set the `value` of each first-stage Variable, to None if there is no decision."""
        values = {} if x is None else _values_by_variable(self.first_stage_variables, x)
        for variable in self.first_stage_variables:
            # Not through the setter, which would refuse a value that is off by rounding.
            variable.save_value(values.get(variable))

    def recourse_for_user(self, y: Floats) -> ValuesByVariable:
        """Return the value of each second-stage Variable."""
        return _values_by_variable(self._second_stage, y)


def from_cvxpy(
    problem: cp.Problem,
    first_stage: cp.Variable | Sequence[cp.Variable],
    scenarios: object,
    probabilities: ArrayLike | None,
) -> TwoStageQP:
    """Return the two-stage problem whose scenarios each pose `problem`. See `scenarist.from_cvxpy`."""
    if not isinstance(problem, cp.Problem):
        raise InputError(f"problem: expected a cvxpy.Problem, got {type(problem).__name__}")
    first, second = _variables_by_stage(problem.variables(), first_stage)
    random = RandomParameters(problem.parameters(), scenarios, probabilities)
    compiler = ModelCompiler(problem, first + second, random.parameters)
    loadings, distribution = random.loadings(compiler.needs_sign_of, compiler.logical_leaves)
    qp, columns = compiler.compile(loadings, distribution.width)

    user = UserVariables(
        x=np.concatenate(columns[: len(first)]),
        y=np.concatenate([np.empty(0, np.int64), *columns[len(first) :]]),
        integer=np.concatenate([integer_entries(variable) for variable in first]),
    )
    split = split_into_stages(qp, user, distribution)

    no_rows = sparse.csr_array((0, distribution.width + 1))
    inputs = RandomInputs(_entry_names(random.parameters), sparse.vstack([no_rows, *loadings], format="csr"))
    names = _model_names(split, user, _entry_names(first + second), inputs)
    return CvxpyTwoStageQP(problem, first, second, split, names)


def _variables_by_stage(
    variables: Sequence[cp.Variable], first_stage: Any
) -> tuple[list[cp.Variable], list[cp.Variable]]:
    """Check the argument `first_stage`, and return the variables of the first and of the second stage."""
    first = list(first_stage) if isinstance(first_stage, list | tuple) else [first_stage]
    if not first:
        raise InputError("first_stage: name at least one Variable")
    in_model = {id(variable) for variable in variables}
    times_listed = Counter(map(id, first))
    for variable in first:
        if not isinstance(variable, cp.Variable):
            raise InputError(f"first_stage: expected a list of whole Variables, got {quoted(variable)}")
        if id(variable) not in in_model:
            raise InputError(f"first_stage: {variable.name()} does not appear in the problem")
        if times_listed[id(variable)] > 1:
            raise InputError(f"first_stage: {variable.name()} is listed twice")
    second = [variable for variable in variables if id(variable) not in times_listed]
    for variable in second:
        if integer_entries(variable).any():
            raise InputError(
                f"{variable.name()} is integer but not in first_stage, and integer recourse is unsupported. "
                "Add it to first_stage if it is decided before the scenario is known, or make it continuous"
            )
    return first, second


def _model_names(
    split: SplitModel, user: UserVariables, user_names: tuple[str, ...], inputs: RandomInputs
) -> TwoStageNames:
    """Return the model's names. `user_names` are those of the user's x and y; the others are like _x3."""
    x_count, y_count = len(user.x), len(user.y)
    x_names = user_names[:x_count] + tuple(f"_x{j}" for j in range(x_count, split.model.first.n))
    y_names = user_names[x_count:] + tuple(f"_y{j}" for j in range(y_count, split.model.second.n))
    variable_names = x_names + y_names
    return TwoStageNames(
        problem="model",
        x=x_names,
        y=y_names,
        first_rows=tuple(split.first_rows),
        second_rows=tuple(split.second_rows),
        user_x_columns=np.arange(x_count),
        user_y_columns=np.arange(y_count),
        inputs=inputs,
        bound_rows={(variable_names[j], is_upper): row for (j, is_upper), row in split.bound_rows.items()},
    )


def _entry_names(leaves: Sequence[cp.Variable | cp.Parameter]) -> tuple[str, ...]:
    """Return a name such as x[0,1] for each entry, row by row. A second leaf named x becomes x#2."""
    occurrences = Counter[str]()
    names = []
    for leaf in leaves:
        name = leaf.name()
        occurrences[name] += 1
        if occurrences[name] > 1:
            name = f"{name}#{occurrences[name]}"
        names += [_indexed(name, index) for index in np.ndindex(leaf.shape)]
    return tuple(names)


def _indexed(name: str, index: Sequence[object]) -> str:
    """Return name[i,j], or the name alone if the index is empty."""
    return f"{name}[{','.join(map(str, index))}]" if index else name


def _values_by_variable(variables: Sequence[cp.Variable], entries: Floats) -> ValuesByVariable:
    """Return the value of each variable, from a vector that lists all their entries row by row."""
    values = ValuesByVariable()
    start = 0
    for variable in variables:
        values[variable] = entries[start : start + variable.size].reshape(variable.shape).copy()
        start += variable.size
    return values
