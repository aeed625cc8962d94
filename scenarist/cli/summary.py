"""The text that `scenarist inspect` prints."""

import math
from typing import Any

from scenarist.reports.messages import quote_if_unprintable

MAX_DIGITS = 12  # a longer count is shown with an exponent


def summary_text(facts: dict[str, Any]) -> str:
    """Return the facts that a family's `describe` gives, with a label before each line."""
    lines = {"problem": f"{quote_if_unprintable(facts['name'])} ({facts['sense']})"}
    if "second_stage" in facts:
        lines["first stage"] = _stage_text(facts["first_stage"])
        lines["second stage"] = _stage_text(facts["second_stage"])
        lines |= _uncertainty_lines(facts)
    else:
        lines["size"] = _stage_text(facts["first_stage"])
    return "\n".join(f"{label:14}{text}" for label, text in lines.items())


def _stage_text(sizes: dict[str, Any]) -> str:
    """Return the sizes of one stage."""
    text = f"{sizes['rows']} rows, {sizes['variables']} variables"
    if sizes.get("integer"):
        text += f" ({sizes['integer']} integer)"
    if sizes.get("pairs"):
        text += f", {sizes['pairs']} pairs"
    text += f", {sizes['nonzeros']} nonzeros"
    if sizes.get("quadratic") is not None:
        text += ", quadratic cost" if sizes["quadratic"] else ", linear cost"
    return text


def _uncertainty_lines(facts: dict[str, Any]) -> dict[str, str]:
    """Return what is random, how many scenarios there are, and the range of the data."""
    random = [f"{entries} in {field}" for field, entries in facts["random"].items()]
    factors = [f"{count} {distribution}" for distribution, count in facts["factors"].items()]
    lines = {
        "random": ", ".join(random) or "nothing",
        "factors": ", ".join(factors) or "none",
        "scenarios": _count_text(facts["scenarios"]),
    }
    if "magnitudes" in facts:
        extremes = facts["magnitudes"]
        lines["magnitudes"] = "{:.3g} to {:.3g}".format(*extremes) if extremes else "none"
    return lines


def _count_text(count: int | None) -> str:
    """Return a number of scenarios, which may be too large for a float, or None for a continuum."""
    if count is None:
        return "infinitely many"
    exponent = math.floor(math.log10(count))
    return str(count) if exponent < MAX_DIGITS else f"{count / 10**exponent:.1f}e{exponent}"
