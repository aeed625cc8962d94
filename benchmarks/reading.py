"""The time and memory of reading, at the size of the largest public file and at ten times that."""

import multiprocessing
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import scenarist as sc
from benchmarks.measure import duration, row

LARGEST_PUBLIC = 600_000  # bytes; MacMPEC's qpec-100-3.nl
Files = dict[str, list[str]]  # the first is the one that is named


def _smps(rows: int, scenarios: int) -> Files:
    columns = [f" Y{i} COST {1 + i % 7} R{i} 1" for i in range(rows)]
    core = ["NAME A", "ROWS", " N COST", *(f" G R{i}" for i in range(rows)), "COLUMNS", " X COST 1 R0 1"]
    stoch = [f" SC S{k} ROOT {1 / scenarios} TWO\n RHS R0 {k % 97}.5" for k in range(scenarios)]
    return {
        "a.cor": [*core, *columns, "RHS", *(f" RHS R{i} {i % 9}" for i in range(rows)), "ENDATA"],
        "a.tim": ["TIME A", "PERIODS", " X COST ONE", " Y0 R0 TWO", "ENDATA"],
        "a.sto": ["STOCH A", "SCENARIOS", *stoch, "ENDATA"],
    }


def _nl(n: int) -> Files:
    header = [
        "g3 1 1 0",
        f"{n} {n} 1 0 0",
        "0 0",
        "0 0",
        "0 0 0",
        "0 0 0 1",
        "0 0 0 0 0",
        "0 0",
        "0 0",
        "0 0 0",
    ]
    rows = [f"C{i}\no2\nv{i}\nv{(i + 1) % n}\nJ{i} 1\n{i} 1.5" for i in range(n)]
    objective = ["O0 0", "o54", str(n), *(f"o77\nv{i}" for i in range(n))]
    return {"a.nl": [*header, *rows, *objective, "r", *["1 4"] * n, "b", *["3"] * n]}


def _toml(scenarios: int) -> Files:
    demand = np.random.default_rng(0).uniform(80, 120, scenarios).round(4).tolist()
    return {
        "a.toml": ["[nodes.a]", f"intercept = {demand}", "slope = 1", "[firms.f]", 'node = "a"', "cost = 1"]
    }


def _csv(scenarios: int) -> Files:
    return {
        "a.csv": [
            "scenario,demand[0],demand[1]",
            *(f"day {k},{k % 97}.25,{k % 89}" for k in range(scenarios)),
        ]
    }


FORMATS: dict[str, Callable[[int], Files]] = {
    "SMPS, a large core": lambda count: _smps(count, 2),
    "SMPS, many scenarios": lambda count: _smps(2, count),
    ".nl": _nl,
    "TOML": _toml,
    "CSV": _csv,
}


def _written(files: Files, folder: Path) -> tuple[Path, int]:
    folder.mkdir()
    size = sum((folder / name).write_text("\n".join(lines)) for name, lines in files.items())
    return folder / next(iter(files)), size


def _read(path: Path) -> object:
    return sc.read_scenarios(path)["demand"] if path.suffix == ".csv" else sc.read(path)


def _peak_megabytes() -> float:
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1e3


def _measured(small: Path, path: Path) -> tuple[float, float]:
    """In a new process, after a small file has loaded the reader."""
    _read(small)
    before, started = _peak_megabytes(), time.perf_counter()
    _read(path)
    return time.perf_counter() - started, _peak_megabytes() - before


def report() -> None:
    row("Format", "0.6 MB", "6 MB", "Growth in time", "Growth in memory", header=True)
    for name, make in FORMATS.items():
        with tempfile.TemporaryDirectory() as folder:
            small, per_item = (
                _written(make(3), Path(folder, "small"))[0],
                _written(make(10**4), Path(folder, "a"))[1],
            )
            count, figures = LARGEST_PUBLIC * 10**4 // per_item, []
            for factor in (1, 10):
                path = _written(make(factor * count), Path(folder, str(factor)))[0]
                with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
                    figures.append(min(pool.apply(_measured, (small, path)) for _ in range(3)))
        cells = (f"{duration(seconds)}, {memory:.0f} MB" for seconds, memory in figures)
        row(name, *cells, *(f"{large / base:.1f}×" for base, large in zip(*figures, strict=True)))
