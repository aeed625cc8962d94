"""The deterministic nonlinear program or MPCC as users see it."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from scenarist.problems.core.errors import InputError
from scenarist.problems.uncertainty.arguments import names_of

if TYPE_CHECKING:
    from scenarist.problems.nonlinear.kinks import Kinks
    from scenarist.problems.nonlinear.model import NonlinearModel


class MPCC:
    """min objective, with lower ≤ constraints ≤ upper, x_lower ≤ x ≤ x_upper and 0 ≤ G ⊥ H ≥ 0.

    `x` holds CasADi symbols (SX or MX), and `complements` is (G, H). Each may be a list of its parts. With no
    pairs this is a plain nonlinear program. Absent bounds are infinite, and the default start is zero.
    """

    def __init__(
        self,
        x: Any,
        objective: Any = None,
        constraints: Any = None,
        lower: Any = None,
        upper: Any = None,
        complements: Any = None,
        x_lower: Any = None,
        x_upper: Any = None,
        start: Any = None,
        *,
        maximize: bool = False,
        x_names: Sequence[str] | None = None,
    ) -> None:
        from scenarist.problems.nonlinear import expressions as check

        x = check.symbols("x", x)
        if x.numel() == 0:
            raise InputError("x: expected at least one variable")
        rows = check.rows(check.checked("constraints", constraints, x), lower, upper)
        model = check.build_model(
            check.bounded(x, x_lower, x_upper, "x_"),
            type(x).sym("xi", 0),
            check.scalar("objective", objective, x) * (-1 if maximize else 1),
            rows,
            check.complementary(complements, x),
            check.vector("start", start, x.numel(), 0.0),
        )
        names = names_of("x", check.names_from(x) if x_names is None else x_names, x.numel())
        self.set_model(
            model, "problem", names, names_of("constraint ", None, len(rows.lower)), bool(maximize)
        )

    def set_model(
        self, model: "NonlinearModel", name: str, x_names: Sequence[str], rows: Sequence[str], maximize: bool
    ) -> None:
        """The model may have further variables and rows after the named ones."""
        self.numerical_model, self.problem_name, self.maximize = model, name, maximize
        self.x_names, self.constraint_names = tuple(x_names), tuple(rows)
        self.crossed_bounds: str | None = None  # names a file's crossed bounds, if it has any

    @cached_property
    def kinks(self) -> "Kinks | None":
        from scenarist.problems.nonlinear.kinks import kinks_of

        return kinks_of(self.numerical_model)

    def __repr__(self) -> str:
        sizes = f"{len(self.x_names)} variables, {len(self.constraint_names)} constraints"
        return f"<MPCC: {sizes}, {len(self.numerical_model.pairs.signs)} pairs>"
