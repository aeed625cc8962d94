"""The public class for a deterministic nonlinear program, with or without complementarity constraints."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

from scenarist.problems.core.errors import InputError
from scenarist.problems.uncertainty.arguments import checked_names

if TYPE_CHECKING:
    from scenarist.problems.nonlinear.input_types import Complements, Expressions, Symbols
    from scenarist.problems.nonlinear.kinks import Kinks
    from scenarist.problems.nonlinear.model import NonlinearModel
    from scenarist.problems.uncertainty.input_types import FixedData


class MPCC:
    """A mathematical program with complementarity constraints, written in CasADi:

        min objective   subject to   lower ≤ constraints ≤ upper,   x_lower ≤ x ≤ x_upper,   0 ≤ G ⊥ H ≥ 0

    `x` holds CasADi symbols (SX or MX), and `complements` is (G, H). Each may be a list of its parts. Without
    `complements` this is a plain nonlinear program. Absent bounds are infinite, but constraints need `lower`
    or `upper`. `start` is the starting point, zero by default, and `x_names` replaces the symbols' names.
    """

    def __init__(
        self,
        x: Symbols,
        objective: Expressions | None = None,
        constraints: Expressions | None = None,
        lower: FixedData | None = None,
        upper: FixedData | None = None,
        complements: Complements | None = None,
        x_lower: FixedData | None = None,
        x_upper: FixedData | None = None,
        start: FixedData | None = None,
        *,
        maximize: bool = False,
        x_names: Sequence[str] | None = None,
    ) -> None:
        from scenarist.problems.nonlinear import expressions  # imports CasADi

        variables = expressions.parse_symbols("x", x)
        n = variables.numel()
        if n == 0:
            raise InputError("x: expected at least one variable")
        rows = expressions.parse_constraints(constraints, lower, upper, variables)
        sign = -1 if maximize else 1
        model = expressions.build_model(
            variables=expressions.parse_bounds(variables, x_lower, x_upper, prefix="x_"),
            xi=type(variables).sym("xi", 0),
            objective=expressions.parse_scalar("objective", objective, variables) * sign,
            constraints=rows,
            members=expressions.parse_complements(complements, variables),
            start=expressions.parse_numbers("start", start, n, default=0.0),
        )
        if x_names is None:
            x_names = expressions.names_from(variables)
        constraint_names = checked_names("constraint ", None, len(rows.lower))
        self.set_model(model, "problem", checked_names("x", x_names, n), constraint_names, bool(maximize))

    def set_model(
        self, model: NonlinearModel, name: str, x_names: Sequence[str], rows: Sequence[str], maximize: bool
    ) -> None:
        """Set all the attributes from a numerical model. A file reader calls this in place of `__init__`.

        `rows` names the constraints. The model may have further variables and rows after the named ones.
        """
        self.numerical_model = model
        self.problem_name = name
        self.maximize = maximize
        self.x_names = tuple(x_names)
        self.constraint_names = tuple(rows)
        self.crossed_bounds: str | None = None  # a sentence that names a file's crossed bounds, if it has any

    @cached_property
    def kinks(self) -> Kinks | None:
        """The model with abs, min and max rewritten as pairs; None if it has none or cannot be rewritten."""
        from scenarist.problems.nonlinear.kinks import kinks_of

        return kinks_of(self.numerical_model)

    def __repr__(self) -> str:
        sizes = f"{len(self.x_names)} variables, {len(self.constraint_names)} constraints"
        return f"<MPCC: {sizes}, {len(self.numerical_model.pairs.signs)} pairs>"
