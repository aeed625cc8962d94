"""The public .nl problems, found through SCENARIST_DATA."""

import csv

import pytest

import scenarist as sc

from support.paths import DATA

if not (DATA / "macmpec" / "optima.csv").exists():
    pytest.skip(f"the public test problems are not in {DATA}; set SCENARIST_DATA", allow_module_level=True)


def table(folder, name):
    """Return the rows of a CSV file by the names of their problems."""
    with (DATA / folder / name).open() as file:
        return {entry["name"]: entry for entry in csv.DictReader(file)}


@pytest.mark.parametrize(
    ("folder", "largest"),  # the size of the largest file, in bytes
    [
        ("macmpec", 1_000),
        ("nlp", 700),
        ("lcp", 5_000),
        *(pytest.param(folder, 5_000, marks=pytest.mark.more) for folder in ("macmpec", "nlp")),
        *(pytest.param(folder, 10**9, marks=pytest.mark.long) for folder in ("macmpec", "nlp", "lcp")),
    ],
)
def test_as_many_are_reached_as_by_ipopt(folder, largest):
    optima = table(folder, "optima.csv")
    peer = table(folder, "ipopt.csv")
    names = [name for name in optima if (DATA / folder / f"{name}.nl").stat().st_size <= largest]
    reached = 0
    for name in names:
        result = sc.solve(sc.read(DATA / folder / f"{name}.nl"))
        best = optima[name]["best_known_objective"]
        if result.status == "solved":
            assert best, f"{name} is infeasible"
            assert result.violation <= 1e-6, name
            reached += abs(result.objective - float(best)) <= 1e-4 * max(1, abs(float(best)))
    assert reached >= sum(peer[name]["reached_best"] == "1" for name in names) > 10


@pytest.mark.parametrize(
    "step",
    [pytest.param(4, id="some", marks=pytest.mark.more), pytest.param(1, id="all", marks=pytest.mark.long)],
)
def test_bilevel_programs_reach_their_published_values(step):
    reached = []
    for name, entry in list(table("bilevel", "optima.csv").items())[::step]:
        result = sc.solve(sc.read(DATA / "bilevel" / f"{name}.nl"))
        best = float(entry["best_known_objective"])
        hit = result.status == "solved" and abs(result.objective - best) <= 1e-2 * max(1, abs(best))
        assert result.objective is None or result.objective >= best - 1e-2 * max(1, abs(best)), name
        assert hit or "NLP" in entry["problem_class"], name
        if "NLP" in entry["problem_class"]:
            reached.append(hit)
    assert sum(reached) >= 0.75 * len(reached) > 0
