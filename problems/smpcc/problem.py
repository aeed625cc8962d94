"""The public class for a two-stage stochastic nonlinear program, with or without complementarity."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypedDict, Unpack

import numpy as np

from scenarist.problems.core.errors import InputError
from scenarist.problems.uncertainty.arguments import checked_names

if TYPE_CHECKING:
    from scenarist.problems.nonlinear.input_types import Complements, Expressions, Symbols
    from scenarist.problems.uncertainty.input_types import FixedData, RandomData, ScenarioData
    from scenarist.problems.uncertainty.scenarios import Scenarios

_KNOWN_SYMBOLS = "among x, y and xi"  # completes the message about a symbol that was not declared


class _OtherArguments(TypedDict, total=False):
    """The arguments that `StochasticMPCC.quadratic` passes on to the general constructor."""

    lower: FixedData | None
    x_lower: FixedData | None
    x_upper: FixedData | None
    y_lower: FixedData | None
    y_upper: FixedData | None
    start: FixedData | None
    y_start: FixedData | None
    maximize: bool
    x_names: Sequence[str] | None
    y_names: Sequence[str] | None


class StochasticMPCC:
    """A two-stage stochastic program with complementarity constraints, written in CasADi:

        min E[objective]   subject to, in each scenario,   lower ≤ constraints ≤ upper,   0 ≤ G ⊥ H ≥ 0

    `x` is decided first, then `xi` is revealed and `y` follows. All three hold CasADi symbols, and the
    expressions describe one scenario. `complements` is (G, H); without it this is a stochastic nonlinear
    program. Constraints and pairs in x alone belong to the first stage.

    `scenarios` gives xi: an array with a row per scenario, a table, a distribution, or a distribution for
    each entry. The bounds and the starts are fixed numbers; a random bound must be written as a constraint.
    """

    def __init__(
        self,
        x: Symbols,
        y: Symbols,
        xi: Symbols,
        scenarios: ScenarioData | Scenarios,
        probabilities: FixedData | None = None,
        objective: Expressions | None = None,
        constraints: Expressions | None = None,
        lower: FixedData | None = None,
        upper: FixedData | None = None,
        complements: Complements | None = None,
        x_lower: FixedData | None = None,
        x_upper: FixedData | None = None,
        y_lower: FixedData | None = None,
        y_upper: FixedData | None = None,
        start: FixedData | None = None,
        y_start: FixedData | None = None,
        *,
        maximize: bool = False,
        x_names: Sequence[str] | None = None,
        y_names: Sequence[str] | None = None,
    ) -> None:
        # These modules import CasADi.
        from scenarist.problems.nonlinear import expressions
        from scenarist.problems.smpcc.model import OneScenario, split_into_stages
        from scenarist.problems.smpcc.sources import bind_scenarios

        x_symbols = expressions.parse_symbols("x", x)
        y_symbols = expressions.parse_symbols("y", y, type(x_symbols))
        xi_symbols = expressions.parse_symbols("xi", xi, type(x_symbols))
        x_count, y_count = x_symbols.numel(), y_symbols.numel()
        if x_count == 0:
            raise InputError("x: expected at least one variable")
        if y_count == 0:
            raise InputError("y: expected at least one variable")
        known = expressions.parse_symbols("x, y and xi", [x_symbols, y_symbols, xi_symbols])
        sign = -1 if maximize else 1
        one_scenario = OneScenario(
            x=expressions.parse_bounds(x_symbols, x_lower, x_upper, prefix="x_"),
            y=expressions.parse_bounds(y_symbols, y_lower, y_upper, prefix="y_"),
            xi=xi_symbols,
            objective=expressions.parse_scalar("objective", objective, known, _KNOWN_SYMBOLS) * sign,
            constraints=expressions.parse_constraints(constraints, lower, upper, known, _KNOWN_SYMBOLS),
            members=expressions.parse_complements(complements, known, _KNOWN_SYMBOLS),
            start=np.append(
                expressions.parse_numbers("start", start, x_count, default=0.0),
                expressions.parse_numbers("y_start", y_start, y_count, default=0.0),
            ),
        )
        one_scenario, source, self.random_inputs = bind_scenarios(one_scenario, scenarios, probabilities)
        self.numerical_model, first_stage_rows = split_into_stages(one_scenario, source)
        self.problem_name = "problem"
        self.maximize = bool(maximize)

        if x_names is None:
            x_names = expressions.names_from(x_symbols)
        if y_names is None:
            y_names = expressions.names_from(y_symbols)
        self.x_names = checked_names("x", x_names, x_count)
        self.y_names = checked_names("y", y_names, y_count)
        second_stage_rows = np.setdiff1d(np.arange(len(one_scenario.constraints.lower)), first_stage_rows)
        self.constraint_names = tuple(f"constraint {row}" for row in first_stage_rows)
        self.recourse_constraint_names = tuple(f"constraint {row}" for row in second_stage_rows)

    @classmethod
    def quadratic(
        cls,
        *,
        M: RandomData,
        N: RandomData,
        q: RandomData | None = None,
        Pxx: RandomData | None = None,
        Pxy: RandomData | None = None,
        Pyy: RandomData | None = None,
        c: RandomData | None = None,
        d: RandomData | None = None,
        G: RandomData | None = None,
        a: RandomData | None = None,
        probabilities: FixedData | None = None,
        **others: Unpack[_OtherArguments],
    ) -> StochasticMPCC:
        """Build the stochastic quadratic program with complementarity constraints of Shanbhag (2005):

            min E[½x'Pxx x + x'Pxy y + ½y'Pyy y + c'x + d'y]   subject to   Gx ≤ a,   0 ≤ y ⊥ Nx + My + q ≥ 0

        Absent data are zero, and any may be random in the forms that `TwoStageQP` takes. `others` are the
        bounds, starts, sense and names of the general constructor.
        """
        from scenarist.problems.smpcc.sources import quadratic_arguments

        data = {"M": M, "N": N, "q": q, "Pxx": Pxx, "Pxy": Pxy, "Pyy": Pyy, "c": c, "d": d, "G": G, "a": a}
        return cls(**quadratic_arguments(data, probabilities), **others)

    @property
    def scenario_count(self) -> int | None:
        """The number of scenarios, or None if a distribution has infinitely many outcomes."""
        return self.numerical_model.scenarios.count

    def __repr__(self) -> str:
        sizes = f"{len(self.x_names)} first-stage variables, then {len(self.y_names)}"
        return f"<StochasticMPCC: {sizes}, {self.scenario_count or '∞'} scenarios>"
