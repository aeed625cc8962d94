"""A damaged or unwritable cache of kernels costs a compilation, and nothing else."""

import errno
import importlib.util
import logging
import shutil
import sys

import numba
import pytest

from scenarist.workers.core import kernel_cache

SOURCE = "from scenarist.workers.core.compiled import kernel\n\n@kernel\ndef times(x):\n    return {} * x\n"


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Imports a small kernel anew, as another process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "small.py").write_text(SOURCE.format(2))

    def load():
        spec = importlib.util.spec_from_file_location("small", tmp_path / "small.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "small", module)
        spec.loader.exec_module(module)
        return module.times

    return load


def flipped(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda content: content[:40], flipped])
def test_a_damaged_cache_is_compiled_again_and_repaired(tmp_path, load, suffix, damage):
    assert load()(3) == 6
    (file,) = (tmp_path / "cache").rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert load()(3) == 6
    repaired = load()
    assert repaired(3) == 6
    assert sum(repaired.stats.cache_hits.values()) == 1


def test_code_that_belongs_to_another_entry_is_not_run(tmp_path, load):
    times = load()
    assert (times(3), times(0.25)) == (6, 0.5)
    shutil.copy(*sorted((tmp_path / "cache").rglob("*.nbc")))
    assert load()(0.25) == 0.5


def test_a_full_disk_gives_one_warning(load, monkeypatch, caplog):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(numba.core.caching.IndexDataCacheFile, "_save_data", fail)
    kernel_cache._warn_once.cache_clear()
    with caplog.at_level(logging.WARNING, "scenarist"):
        assert (load()(3), load()(4)) == (6, 8)
    assert caplog.text.count("cannot be saved (No space left on device)") == 1
