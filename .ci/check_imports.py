"""Check that imports run scenarist → master → workers → problems, and that only the pool imports Ray."""

import ast
import sys
from collections.abc import Iterator
from pathlib import Path

LAYERS = ["scenarist", "master", "workers", "problems"]
RAY_USERS = [Path("workers/pool")]


def imported_names(path: Path) -> Iterator[tuple[int, str]]:
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from ((node.lineno, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = "." * node.level + (node.module or "")
            yield from ((node.lineno, f"{module}.{alias.name}") for alias in node.names)


def fault(path: Path, name: str) -> str | None:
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


def main(root: Path) -> int:
    faults = [
        f"{path.relative_to(root)}:{line}: {name}: {reason}"
        for layer in LAYERS
        for path in sorted((root / layer).rglob("*.py"))
        if path.resolve().is_relative_to(root / layer)
        for line, name in imported_names(path)
        if (reason := fault(path.relative_to(root), name))
    ]
    sys.stdout.write("\n".join(faults or ["Imports run one way."]) + "\n")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1] if len(sys.argv) > 1 else ".").resolve()))
