import os
import signal
import sys
from pathlib import Path

import pytest

from support.smps_texts import CORE, STOCH, TIME

os.environ["MPLBACKEND"] = "Agg"
# A background job ignores SIGINT, and so would the commands that tests interrupt. A handler undoes that.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_modifyitems(items):
    """The longest files start early, so that no process is left working alone at the end."""
    items.sort(key=lambda item: item.path.name not in ("test_cluster.py", "test_ray.py"))


@pytest.fixture
def smps(tmp_path):
    """A function that writes the newsvendor, with any of its files replaced, and returns the folder."""

    def write(core=CORE, time=TIME, stoch=STOCH):
        folder = tmp_path / "news"
        folder.mkdir(exist_ok=True)
        for extension, text in {"cor": core, "tim": time, "sto": stoch}.items():
            (folder / f"news.{extension}").write_bytes(text if isinstance(text, bytes) else text.encode())
        return folder

    return write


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
