"""Says which of the user's constraints are violated at the point where a local solve gave up."""

from collections.abc import Sequence

from scenarist.workers.nonlinear.violations import Violation


def describe_violation(violation: Violation, constraint_names: Sequence[str]) -> str:
    """Return the constraint's name and the amount. Rows beyond the user's own come from pairs and kinks."""
    if 0 <= violation.row < len(constraint_names):
        name = constraint_names[violation.row]
    else:
        name = "a complementarity pair or a kink"
    return f"{name} by {violation.amount:.3g}"


def violations_sentence(descriptions: Sequence[str]) -> str:
    """Return the sentence that lists these descriptions of violations, or nothing if there are none."""
    return f" The last point violates {'; '.join(descriptions)}." if descriptions else ""
