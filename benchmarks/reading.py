"""The time and memory of reading, at the size of the largest public file and at ten times that."""

import multiprocessing
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

import scenarist as sc
from benchmarks.measure import peak_kibibytes
from benchmarks.tables import duration, print_header, print_row

LARGEST_PUBLIC_BYTES = 600_000  # MacMPEC's qpec-100-3.nl
TRIAL_ITEMS = 10**4  # in the files from whose size that of one item is found

Files = dict[str, list[str]]  # lines by file name; the first file is the one that is given to the reader


class _ReadingCost(NamedTuple):
    """The time of one reading, and the rise in peak memory."""

    seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"{duration(self.seconds)}, {self.megabytes:.0f} MB"


def _smps(rows: int, scenarios: int) -> Files:
    """Return an SMPS problem with a variable for each of its rows, and one random right-hand side."""
    core = [
        "NAME A",
        "ROWS",
        " N COST",
        *(f" G R{i}" for i in range(rows)),
        "COLUMNS",
        " X COST 1 R0 1",
        *(f" Y{i} COST {1 + i % 7} R{i} 1" for i in range(rows)),
        "RHS",
        *(f" RHS R{i} {i % 9}" for i in range(rows)),
        "ENDATA",
    ]
    outcomes = [f" SC S{k} ROOT {1 / scenarios} TWO\n RHS R0 {k % 97}.5" for k in range(scenarios)]
    return {
        "a.cor": core,
        "a.tim": ["TIME A", "PERIODS", " X COST ONE", " Y0 R0 TWO", "ENDATA"],
        "a.sto": ["STOCH A", "SCENARIOS", *outcomes, "ENDATA"],
    }


def _nl(n: int) -> Files:
    """Return the .nl file of  min Σ xᵢ²  subject to  xᵢ xᵢ₊₁ + 1.5 xᵢ ≤ 4, in n free variables."""
    header = f"g3 1 1 0\n{n} {n} 1 0 0\n0 0\n0 0\n0 0 0\n0 0 0 1\n0 0 0 0 0\n0 0\n0 0\n0 0 0"
    constraints = [f"C{i}\no2\nv{i}\nv{(i + 1) % n}\nJ{i} 1\n{i} 1.5" for i in range(n)]
    objective = ["O0 0", "o54", str(n), *(f"o77\nv{i}" for i in range(n))]
    constraint_bounds = ["r"] + ["1 4"] * n
    variable_bounds = ["b"] + ["3"] * n
    return {"a.nl": [header, *constraints, *objective, *constraint_bounds, *variable_bounds]}


def _toml(scenarios: int) -> Files:
    """Return a market of one node and one firm, which lists its demand in each scenario."""
    demand = np.random.default_rng(0).uniform(80, 120, scenarios).round(4).tolist()
    lines = ["[nodes.a]", f"intercept = {demand}", "slope = 1", "[firms.f]", 'node = "a"', "cost = 1"]
    return {"a.toml": lines}


def _csv(scenarios: int) -> Files:
    """Return a table of named scenarios, with two demands in each."""
    rows = [f"day {k},{k % 97}.25,{k % 89}" for k in range(scenarios)]
    return {"a.csv": ["scenario,demand[0],demand[1]", *rows]}


# Each gives files with this many items: rows, variables or scenarios.
FORMATS: dict[str, Callable[[int], Files]] = {
    "SMPS, a large core": lambda items: _smps(rows=items, scenarios=2),
    "SMPS, many scenarios": lambda items: _smps(rows=2, scenarios=items),
    ".nl": _nl,
    "TOML": _toml,
    "CSV": _csv,
}


def _size_of(files: Files) -> int:
    return sum(len("\n".join(lines)) for lines in files.values())


def _write(files: Files, folder: Path) -> Path:
    """Write files to a new folder, and return the path of the first."""
    folder.mkdir()
    for name, lines in files.items():
        (folder / name).write_text("\n".join(lines))
    return folder / next(iter(files))


def _read(path: Path) -> object:
    return sc.read_scenarios(path)["demand"] if path.suffix == ".csv" else sc.read(path)


def _measure_reading(warm_up_path: Path, path: Path) -> _ReadingCost:
    """Return the cost of reading a file, once a small one has loaded the reader."""
    _read(warm_up_path)
    peak_before = peak_kibibytes()
    started = time.perf_counter()
    _read(path)
    seconds = time.perf_counter() - started
    return _ReadingCost(seconds, (peak_kibibytes() - peak_before) / 1e3)


def _fastest_reading(warm_up_path: Path, path: Path) -> _ReadingCost:
    """Return the fastest of three readings, each in a new process."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        return min(pool.apply(_measure_reading, (warm_up_path, path)) for _ in range(3))


def report() -> None:
    """Print the cost of reading each format at both sizes, and how it grows between them."""
    print_header("Format", "0.6 MB", "6 MB", "Growth in time", "Growth in memory")
    for name, make_files in FORMATS.items():
        items = LARGEST_PUBLIC_BYTES * TRIAL_ITEMS // _size_of(make_files(TRIAL_ITEMS))
        with tempfile.TemporaryDirectory() as folder:
            warm_up_path = _write(make_files(3), Path(folder, "warm-up"))
            base = _fastest_reading(warm_up_path, _write(make_files(items), Path(folder, "base")))
            large = _fastest_reading(warm_up_path, _write(make_files(10 * items), Path(folder, "large")))
        time_growth = large.seconds / base.seconds
        memory_growth = large.megabytes / base.megabytes
        print_row(name, base, large, f"{time_growth:.1f}×", f"{memory_growth:.1f}×")
