"""The stochastic MPCC as users see it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from scenarist.problems.core.errors import InputError
from scenarist.problems.uncertainty.arguments import names_of

_KNOWN = "among x, y and xi"


class StochasticMPCC:
    """min E[objective] over x and, in each scenario, y, with lower ≤ constraints ≤ upper and 0 ≤ G ⊥ H ≥ 0.

    `x`, `y` and `xi` hold CasADi symbols, and the expressions describe one scenario. Constraints and pairs in
    x alone belong to the first stage. `scenarios` gives xi: an array with a row per scenario, a table, a law,
    or a law for each entry. With no `complements` this is a two-stage stochastic nonlinear program.
    """

    def __init__(
        self,
        x: Any,
        y: Any,
        xi: Any,
        scenarios: Any,
        probabilities: Any = None,
        objective: Any = None,
        constraints: Any = None,
        lower: Any = None,
        upper: Any = None,
        complements: Any = None,
        x_lower: Any = None,
        x_upper: Any = None,
        y_lower: Any = None,
        y_upper: Any = None,
        start: Any = None,
        y_start: Any = None,
        *,
        maximize: bool = False,
        x_names: Sequence[str] | None = None,
        y_names: Sequence[str] | None = None,
    ) -> None:
        from scenarist.problems.nonlinear import expressions as check
        from scenarist.problems.smpcc.model import OneScenario, staged
        from scenarist.problems.smpcc.sources import source_of

        x = check.symbols("x", x)
        y, xi = (check.symbols(name, own, type(x)) for name, own in (("y", y), ("xi", xi)))
        if not (x.numel() and y.numel()):
            raise InputError(f"{'y' if x.numel() else 'x'}: expected at least one variable")
        known = check.symbols("x, y and xi", [x, y, xi])
        given = OneScenario(
            check.bounded(x, x_lower, x_upper, "x_"),
            check.bounded(y, y_lower, y_upper, "y_"),
            xi,
            check.scalar("objective", objective, known, _KNOWN) * (-1 if maximize else 1),
            check.rows(check.checked("constraints", constraints, known, _KNOWN), lower, upper),
            check.complementary(complements, known, _KNOWN),
            np.append(
                check.vector("start", start, x.numel(), 0.0), check.vector("y_start", y_start, y.numel(), 0.0)
            ),
        )
        given, source, self.random_inputs = source_of(given, scenarios, probabilities)
        self.numerical_model, first_rows = staged(given, source)
        self.problem_name, self.maximize = "problem", bool(maximize)
        self.x_names = names_of("x", check.names_from(x) if x_names is None else x_names, x.numel())
        self.y_names = names_of("y", check.names_from(y) if y_names is None else y_names, y.numel())
        self.constraint_names = tuple(f"constraint {row}" for row in first_rows)
        later_rows = np.setdiff1d(np.arange(len(given.constraints.lower)), first_rows)
        self.recourse_constraint_names = tuple(f"constraint {row}" for row in later_rows)

    @classmethod
    def quadratic(
        cls,
        *,
        M: Any,
        N: Any,
        q: Any = None,
        Pxx: Any = None,
        Pxy: Any = None,
        Pyy: Any = None,
        c: Any = None,
        d: Any = None,
        G: Any = None,
        a: Any = None,
        probabilities: Any = None,
        **others: Any,
    ) -> "StochasticMPCC":
        """min E[½x'Pxx x + x'Pxy y + ½y'Pyy y + c'x + d'y], with Gx ≤ a and 0 ≤ y ⊥ Nx + My + q ≥ 0.

        Absent data are zero, and any may be random in the forms that `TwoStageQP` takes. `others` are the
        bounds, starts, sense and names of the general constructor.
        """
        from scenarist.problems.smpcc.sources import quadratic_arguments

        data = {"M": M, "N": N, "q": q, "Pxx": Pxx, "Pxy": Pxy, "Pyy": Pyy, "c": c, "d": d, "G": G, "a": a}
        return cls(**quadratic_arguments(data, probabilities), **others)

    @property
    def scenario_count(self) -> int | None:
        """None when a law has infinitely many outcomes."""
        return self.numerical_model.scenarios.count

    def __repr__(self) -> str:
        sizes = f"{len(self.x_names)} first-stage variables, then {len(self.y_names)}"
        return f"<StochasticMPCC: {sizes}, {self.scenario_count or '∞'} scenarios>"
