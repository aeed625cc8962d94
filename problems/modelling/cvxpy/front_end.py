"""A two-stage problem made from a CVXPY model of one scenario."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, Self

import cvxpy as cp
import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.errors import InputError
from scenarist.problems.modelling.cvxpy.canonical import Canonical, integer_entries
from scenarist.problems.modelling.cvxpy.checks import shown
from scenarist.problems.modelling.cvxpy.parameters import RandomParameters
from scenarist.problems.modelling.cvxpy.staging import split
from scenarist.problems.twostage.problem import Inputs, Names, TwoStageQP


class ByVariable(dict[Any, Floats]):
    """Values by CVXPY variable, or by its name."""

    def __missing__(self, key: Any) -> Floats:
        found = [value for variable, value in self.items() if isinstance(key, str) and variable.name() == key]
        if len(found) != 1:
            raise KeyError(f"{key} is not one second-stage variable")
        return found[0]


class ModelledProblem(TwoStageQP):
    _first_stage: list[Any]
    _second_stage: list[Any]
    # The user's constraints with their shapes. Once the problem has been pickled, only their texts are kept.
    _constraints: list[tuple[Any, tuple[int, ...]]]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_constraints": [(str(text), shape) for text, shape in self._constraints]}

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        return other

    def describe_row(self, name: str) -> str:
        row = re.fullmatch(r"constraint(\d+)(?:\[(\d+)\])?", name)
        if row is None:
            return ""
        constraint, shape = self._constraints[int(row[1])]
        entry = np.unravel_index(int(row[2]), shape, order="F") if row[2] else ()  # CVXPY stacks columns
        index = f"[{','.join(map(str, entry))}]" if entry else ""
        return f"constraint {row[1]}{index} ({shown(constraint)})"

    def publish_decision(self, x: Floats | None) -> None:
        values = {} if x is None else _by_variable(self._first_stage, x)
        for variable in self._first_stage:
            # Not through the setter, which would refuse a value that is off by rounding.
            variable.save_value(values.get(variable))

    def recourse_for_user(self, y: Floats) -> ByVariable:
        return _by_variable(self._second_stage, y)


def from_cvxpy(problem: Any, first_stage: Any, scenarios: Any, probabilities: Any) -> TwoStageQP:
    if not isinstance(problem, cp.Problem):
        raise InputError(f"problem: expected a cvxpy.Problem, got {type(problem).__name__}")
    early, late = _stages(problem.variables(), first_stage)
    random = RandomParameters.of(problem.parameters(), scenarios, probabilities)
    canonical = Canonical(problem, early + late, random.parameters)
    loadings, source = random.loadings(canonical.needs_sign_of, canonical.logical_leaves)
    qp, columns = canonical.compiled(loadings, source.width)
    x, y = (
        np.concatenate([np.empty(0, np.int64), *own])
        for own in (columns[: len(early)], columns[len(early) :])
    )
    stages = split(qp, x, y, np.concatenate([integer_entries(variable) for variable in early]), source)

    listed = _entry_names(early + late)
    x_names = listed[: len(x)] + tuple(f"_x{j}" for j in range(len(x), stages.model.first.n))
    y_names = listed[len(x) :] + tuple(f"_y{j}" for j in range(len(y), stages.model.second.n))
    given = sparse.vstack([sparse.csr_array((0, source.width + 1)), *loadings], format="csr")
    inputs = Inputs(_entry_names(random.parameters), given)
    rows = tuple(stages.first_rows), tuple(stages.second_rows)
    variables = x_names + y_names
    bound_rows = {(variables[j], upper): row for (j, upper), row in stages.bound_rows.items()}
    names = Names("model", x_names, y_names, *rows, np.arange(len(x)), np.arange(len(y)), inputs, bound_rows)
    model, maximize = stages.model, isinstance(problem.objective, cp.Maximize)
    hessians = "the quadratic cost of the first stage", "the quadratic cost"
    made = ModelledProblem.from_model(model.negated() if maximize else model, names, maximize, hessians)
    made._first_stage, made._second_stage = early, late
    made._constraints = [(constraint, constraint.shape) for constraint in problem.constraints]
    if not made.hessian_repaired:  # the condensed form has the Hessians as they were given
        made.presolved = stages.condensed
    return made


def _stages(variables: Sequence[Any], first_stage: Any) -> tuple[list[Any], list[Any]]:
    early = list(first_stage) if isinstance(first_stage, list | tuple) else [first_stage]
    known, chosen = {id(variable) for variable in variables}, Counter(map(id, early))
    if not early:
        raise InputError("first_stage: name at least one Variable")
    for variable in early:
        if not isinstance(variable, cp.Variable):
            raise InputError(f"first_stage: expected a list of whole Variables, got {shown(variable)}")
        if id(variable) not in known or chosen[id(variable)] > 1:
            cause = "is listed twice" if id(variable) in known else "does not appear in the problem"
            raise InputError(f"first_stage: {variable.name()} {cause}")
    late = [variable for variable in variables if id(variable) not in chosen]
    for variable in late:
        if integer_entries(variable).any():
            raise InputError(
                f"{variable.name()} is integer but not in first_stage, and integer recourse is unsupported. "
                "Add it to first_stage if it is decided before the scenario is known, or make it continuous"
            )
    return early, late


def _entry_names(leaves: Sequence[Any]) -> tuple[str, ...]:
    """Such as x[0,1], row by row. A name that comes again is numbered."""
    seen, names = Counter[str](), []
    for leaf in leaves:
        seen[leaf.name()] += 1
        name = leaf.name() + f"#{seen[leaf.name()]}" * (seen[leaf.name()] > 1)
        names += [name + f"[{','.join(map(str, index))}]" * bool(index) for index in np.ndindex(leaf.shape)]
    return tuple(names)


def _by_variable(variables: Sequence[Any], values: Floats) -> ByVariable:
    parts = np.split(values.copy(), np.cumsum([variable.size for variable in variables], dtype=np.int64))
    return ByVariable({own: part.reshape(own.shape) for own, part in zip(variables, parts, strict=False)})
