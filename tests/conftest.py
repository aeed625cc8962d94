import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

os.environ["MPLBACKEND"] = "Agg"
ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("SCENARIST_DATA", ROOT.parent / "shared" / "data"))
MICROGRID = ROOT / "examples" / "microgrid"
COMMAND = [sys.executable, "-P", "-m", "scenarist"]

# A newsvendor buys X at 1 and sells S ≤ X, S ≤ demand at 3.
CORE = """\
NAME          NEWS
ROWS
 N  COST
 L  BUDGET
 L  STOCK
 L  DEMAND
COLUMNS
    X         COST      1              BUDGET    1
    X         STOCK     -1
    S         COST      -3             STOCK     1
    S         DEMAND    1
RHS
    RHS       BUDGET    100            DEMAND    10
ENDATA
"""
TIME = """\
TIME          NEWS
PERIODS
    X         BUDGET                   ONE
    S         STOCK                    TWO
ENDATA
"""
STOCH = """\
STOCH         NEWS
INDEP         DISCRETE
    RHS       DEMAND    10             TWO       0.5
    RHS       DEMAND    20             TWO       0.5
ENDATA
"""
OPTIMUM = 20 - 3 * 15


def pytest_collection_modifyitems(items):
    """The longest files start early, so that no process is left working alone at the end."""
    items.sort(key=lambda item: item.path.name not in ("test_cluster.py", "test_ray.py"))


def one_in(step, cases):
    """Every step-th case runs in `make test`, and the others in `make test-more`."""
    return [
        pytest.param(
            *case if isinstance(case, tuple) else [case], marks=[pytest.mark.more] * bool(place % step)
        )
        for place, case in enumerate(cases)
    ]


def stoch(body):
    return "STOCH         NEWS\n" + textwrap.dedent(body).strip("\n") + "\nENDATA\n"


def core_with(sections):
    return CORE.replace("ENDATA", textwrap.dedent(sections).strip("\n") + "\nENDATA")


@pytest.fixture
def smps(tmp_path):
    """Writes the newsvendor, with any of its files replaced, and returns the folder."""

    def write(core=CORE, time=TIME, stoch=STOCH):
        folder = tmp_path / "news"
        folder.mkdir(exist_ok=True)
        for extension, text in {"cor": core, "tim": time, "sto": stoch}.items():
            (folder / f"news.{extension}").write_bytes(text if isinstance(text, bytes) else text.encode())
        return folder

    return write


def run_cli(*arguments):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=300)


@pytest.fixture
def write(tmp_path):
    def write(text, name="model.nl"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / name

    return write


@pytest.fixture
def solver(monkeypatch):
    import pyomo.environ as pyo

    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return pyo.SolverFactory("asl:scenarist")
