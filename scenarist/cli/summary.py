"""The text that `scenarist inspect` prints."""

import math
from typing import Any

from scenarist.reports.messages import printable


def summary_text(facts: dict[str, Any]) -> str:
    def stage(sizes: dict[str, Any]) -> str:
        integer = f" ({sizes['integer']} integer)" if sizes.get("integer") else ""
        cost = {True: ", quadratic cost", False: ", linear cost", None: ""}[sizes.get("quadratic")]
        shape = f"{sizes['rows']} rows, {sizes['variables']} variables{integer}"
        pairs = f", {sizes['pairs']} pairs" if sizes.get("pairs") else ""
        return f"{shape}{pairs}, {sizes['nonzeros']} nonzeros{cost}"

    title = f"{printable(facts['name'])} ({facts['sense']})"
    if "second_stage" not in facts:
        return f"{'problem':14}{title}\n{'size':14}{stage(facts['first_stage'])}"
    count = facts["scenarios"]
    lines = {
        "problem": title,
        "first stage": stage(facts["first_stage"]),
        "second stage": stage(facts["second_stage"]),
        "random": ", ".join(f"{entries} in {field}" for field, entries in facts["random"].items())
        or "nothing",
        "factors": ", ".join(f"{number} {law}" for law, number in facts["factors"].items()) or "none",
        "scenarios": "infinitely many" if count is None else _count_text(count),
    }
    if "magnitudes" in facts:
        lines["magnitudes"] = (
            "{:.3g} to {:.3g}".format(*facts["magnitudes"]) if facts["magnitudes"] else "none"
        )
    return "\n".join(f"{name:14}{value}" for name, value in lines.items())


def _count_text(count: int) -> str:
    power = math.floor(math.log10(count))
    return str(count) if power < 12 else f"{count / 10**power:.1f}e{power}"
