"""The names of a .nl file and of those beside it, which share its stub."""

from pathlib import Path


def is_nl(path: Path) -> bool:
    return path.name.lower().endswith((".nl", ".nl.gz")) and not path.is_dir()


def stub_of(path: Path) -> Path:
    return (path.with_suffix("") if path.suffix.lower() == ".gz" else path).with_suffix("")
