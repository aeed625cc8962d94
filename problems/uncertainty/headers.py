"""Which columns hold which quantity. Case, spacing and punctuation in a header do not matter."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from scenarist.problems.core.arrays import Ints
from scenarist.problems.core.errors import InputError, warn

PROBABILITY = ("probability", "probabilities", "prob")
PERHAPS_PROBABILITY = ("p", "weight", "weights")  # if they sum to one, and no quantity has the name
NAMED_LABEL = ("scenario", "scenarios", "scenarioid", "scenarioname", "name", "label", "id", "index")
LABEL = (*NAMED_LABEL, "", "unnamed0")
_UNIT = re.compile(r"[(\[][^\d\s)\]][^)\]]{0,80}[)\]]\s*$")  # such as (MW)


def words(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", unicodedata.normalize("NFKC", text))


def key(header: str) -> str:
    """The header without its case, spacing, punctuation and unit."""
    return "".join(words(_UNIT.sub("", header))).casefold()


def entry_header(header: str, entry: tuple[int, ...]) -> str:
    """Return the header of one entry of a column of lists, such as demand[0,1]."""
    if not entry:
        return header
    return f"{_UNIT.sub('', header).strip()}[{','.join(map(str, entry))}]"


def remainder(header: str, name: str, fold: bool = True) -> list[str] | None:
    """The words that follow `name` in the header; None if it does not start with it."""
    own, wanted = (
        words(header.casefold() if fold else header),
        "".join(words(name.casefold() if fold else name)),
    )
    for count in range(1, min(len(own), len(wanted)) + 1):
        if "".join(own[:count]) == wanted:
            return own[count:]
    return None


def columns_of(
    headers: Sequence[str], name: str, shape: tuple[int, ...] | None, rivals: Sequence[str] = ()
) -> Ints | None:
    """The column of each entry of `name`, in its shape; None if it has none. `rivals` are the other names.

    Entries are numbered from 0 or from 1, as in demand[0] or T_1_2, or labelled, as in demand_apples.
    """
    own = [j for j, header in enumerate(headers) if _belongs(header, name, rivals)]
    numbered: dict[int, tuple[int, ...]] = {}
    for j in own:
        rest = remainder(_UNIT.sub("", headers[j]), name)
        if rest is not None and all(word.isdecimal() and len(word) < 10 for word in rest):
            numbered[j] = tuple(map(int, rest))
    whole = [j for j, index in numbered.items() if not index]
    size = None if shape is None else int(np.prod(shape))
    if len(whole) == 1 and size in (None, 1):
        return np.full(shape or (), whole[0])
    if indexed := {j: index for j, index in numbered.items() if index}:
        return _by_number(indexed, headers, name, shape)
    if not own or (shape == () and not whole):
        return None
    if size not in (None, len(own)) or len({tuple(words(headers[j].casefold())) for j in own}) < len(own):
        listed = ", ".join(repr(headers[j]) for j in own)
        raise InputError(f"{name} needs {size or 'distinct'} column{'s' * (size != 1)}, but has {listed}")
    own = _in_label_order(headers, own, name)
    if size and size > 1:
        order = ", ".join(headers[j] for j in own)
        warn(f"the columns of {name} are not numbered, so they are taken in the order {order}")
    return np.array(own).reshape(shape or -1)


def _belongs(header: str, name: str, rivals: Sequence[str]) -> bool:
    """A header goes to the longest name that it starts with; case only breaks a tie."""

    def claim(claimant: str) -> tuple[float, bool]:
        rest = remainder(header, claimant)
        return -np.inf if rest is None else -len(rest), remainder(header, claimant, fold=False) is not None

    mine = claim(name)
    if mine[0] == -np.inf:
        return False
    for rival in rivals:
        if claim(rival) == mine:
            raise InputError(
                f"column {header!r} could be {name} or {rival}; give the parameters distinct names"
            )
    return all(claim(rival) < mine for rival in rivals)


def _by_number(
    indexed: dict[int, tuple[int, ...]], headers: Sequence[str], name: str, shape: tuple[int, ...] | None
) -> Ints:
    if len({len(index) for index in indexed.values()}) > 1:
        raise InputError(f"the columns of {name} differ in their number of indices")
    index = np.array(list(indexed.values()))
    base = min(int(index.min()), 1)
    index -= base
    found = tuple((index.max(axis=0) + 1).tolist())
    # One running number may count the entries of any shape, row by row.
    layout = found if shape is None else shape if len(shape) == len(found) else (int(np.prod(shape)),)
    columns: dict[tuple[int, ...], int] = {}
    for j, entry in zip(indexed, map(tuple, index.tolist()), strict=True):
        if len(entry) != len(layout) or any(i >= length for i, length in zip(entry, layout, strict=True)):
            raise InputError(f"column {headers[j]!r} lies outside {name}, whose shape is {shape}")
        if columns.setdefault(entry, j) != j:
            raise InputError(f"columns {headers[columns[entry]]!r} and {headers[j]!r} are the same entry")
    if len(columns) < np.prod(layout, dtype=float):
        entries = (np.unravel_index(i, np.minimum(layout, len(columns) + 1)) for i in range(len(columns) + 1))
        missing = next(entry for entry in entries if entry not in columns)
        raise InputError(f"there is no column {name}[{','.join(str(i + base) for i in missing)}]")
    return np.array([columns[entry] for entry in sorted(columns)]).reshape(found if shape is None else shape)


def _in_label_order(headers: Sequence[str], own: list[int], name: str) -> list[int]:
    """Labels keep the order of the first quantity that has them all, so that all quantities agree."""
    labels = {tuple(remainder(headers[j], name) or ()): j for j in own}
    longest = max(map(len, labels))
    families: dict[tuple[str, ...], list[int]] = {}
    for header in headers:
        whole = tuple(words(header.casefold()))
        for cut in range(max(len(whole) - longest, 1), len(whole)):
            if whole[cut:] in labels:
                families.setdefault(whole[:cut], []).append(labels[whole[cut:]])
    return next((order for order in families.values() if sorted(order) == own), own)
