import pytest

import scenarist as sc
from scenarist.cli import gallery

from support.commands import run_cli
from support.paths import ROOT


def test_every_example_is_listed():
    present = {path.name for path in (ROOT / "examples").iterdir() if not path.name.startswith("_")}
    assert {example.path for example in gallery.EXAMPLES.values()} == present
    assert gallery.EXAMPLES.keys() <= set(run_cli("example").stdout.split())


@pytest.mark.parametrize("name", sorted(gallery.EXAMPLES.keys() - {"experiments"}))
def test_the_printed_path_holds_the_same_problem(name, tmp_path):
    path = gallery.write_example(name, tmp_path / "my examples").rpartition("scenarist solve ")[2].strip('"')
    example = gallery.EXAMPLES[name]
    assert sc.read(path).x_names == sc.read(ROOT / "examples" / example.path / example.main).x_names


def test_a_changed_copy_is_never_replaced(tmp_path):
    gallery.write_example("tolls", tmp_path)
    gallery.write_example("tolls", tmp_path)
    (tmp_path / "tolls.py").write_text("mine")
    with pytest.raises(sc.InputError, match="exists and differs"):
        gallery.write_example("tolls", tmp_path)
    assert (tmp_path / "tolls.py").read_text() == "mine"
