"""Check the structure of the imports.

They run scenarist → master → workers → problems, no two packages import each other, and only the pool imports
Ray. Imports inside functions and those made only for type checking count too.
"""

import ast
import sys
from collections import defaultdict
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

LAYERS = ["scenarist", "master", "workers", "problems"]
RAY_USERS = [Path("workers/pool")]
PUBLIC_NAMES = Path("scenarist/__init__.py")  # gathers names from everywhere, lazily


def imported_names(path: Path) -> Iterator[tuple[int, str]]:
    """Yield the line and the dotted name of everything that a file imports."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from ((node.lineno, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = "." * node.level + (node.module or "")
            yield from ((node.lineno, f"{module}.{alias.name}") for alias in node.names)


def layer_fault(path: Path, name: str) -> str | None:
    """Return why the file may not import this name, if it may not."""
    top, second, *_ = [*name.split("."), ""]
    if not top:
        return "relative imports hide their layer"
    if top in LAYERS[1:]:
        return f"import it as scenarist.{name}"
    if top == "ray" and not any(path.is_relative_to(folder) for folder in RAY_USERS):
        return "only the pool imports Ray"
    if top == "scenarist":
        target = second if second in LAYERS else "scenarist"
        if LAYERS.index(target) < LAYERS.index(path.parts[0]):
            return f"{path.parts[0]} may not import from {target}"
    return None


def package_of(root: Path, path: Path) -> str:
    """Return the innermost folder on a path. A module directly in a layer counts as a package itself."""
    folder = next(parent for parent in (path, *path.parents) if (root / parent).is_dir())
    if len(folder.parts) > 1:
        return folder.as_posix()
    return "/".join(path.parts[:2]).removesuffix(".py")


def cycle_fault(root: Path, imports: list[tuple[Path, int, str]]) -> str | None:
    """Return a circle of packages that import each other, if there is one."""
    imported_by: dict[str, set[str]] = defaultdict(set)
    for path, _, name in imports:
        parts = name.split(".")
        if path == PUBLIC_NAMES or parts[0] != "scenarist" or len(parts) == 1:
            continue
        if parts[1] in LAYERS:
            parts = parts[1:]
        source = package_of(root, path)
        target = package_of(root, Path(*parts))
        if source != target:
            imported_by[target].add(source)
    try:
        TopologicalSorter(imported_by).prepare()
    except CycleError as error:
        return "these packages import each other: " + " → ".join(error.args[1])
    return None


def main(root: Path) -> int:
    """Print the faults in the source under `root`, and return the exit code."""
    imports = [
        (path.relative_to(root), line, name)
        for layer in LAYERS
        for path in sorted((root / layer).rglob("*.py"))
        if path.resolve().is_relative_to(root / layer)
        for line, name in imported_names(path)
    ]
    faults = []
    for path, line, name in imports:
        if reason := layer_fault(path, name):
            faults.append(f"{path}:{line}: {name}: {reason}")
    if cycle := cycle_fault(root, imports):
        faults.append(cycle)
    sys.stdout.write("\n".join(faults or ["Imports run one way."]) + "\n")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1] if len(sys.argv) > 1 else ".").resolve()))
