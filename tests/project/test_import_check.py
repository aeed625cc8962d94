"""The check of the imports finds each kind of fault."""

import subprocess
import sys

import pytest

from support.paths import ROOT


def check(root, files):
    for name, line in files.items():
        (root / name).parent.mkdir(parents=True)
        (root / name).write_text(line)
    return subprocess.run(
        [sys.executable, ROOT / ".ci" / "check_imports.py", root], capture_output=True, text=True
    )


@pytest.mark.parametrize(
    ("layer", "line"),
    [
        ("problems", "from scenarist.workers import x"),
        ("master", "from scenarist import api"),
        ("master", "import ray"),
    ],
)
def test_imports_that_run_backwards(tmp_path, layer, line):
    done = check(tmp_path, {f"{layer}/module.py": line})
    assert done.returncode == 1
    assert done.stdout.startswith(f"{layer}/module.py:1")


def test_packages_that_import_each_other(tmp_path):
    files = {
        "master/a/x.py": "from scenarist.master.b.y import f",
        "master/b/y.py": "def f():\n    from scenarist.master.a import z",
    }
    done = check(tmp_path, files)
    assert done.returncode == 1
    assert "master/a → master/b" in done.stdout
