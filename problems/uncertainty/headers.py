"""Finds the columns of a scenario table that hold a named quantity, such as demand[0] and demand[1].

Case, spacing and punctuation in a header do not matter.
"""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Ints
from scenarist.problems.core.errors import InputError, warn

# Headers with a special meaning, in the form that `normalised_header` returns.
PROBABILITY_HEADERS = ("probability", "probabilities", "prob")
# These mean a probability if the column sums to one, and no quantity has the name.
POSSIBLE_PROBABILITY_HEADERS = ("p", "weight", "weights")
NAMED_LABEL_HEADERS = ("scenario", "scenarios", "scenarioid", "scenarioname", "name", "label", "id", "index")
# The last two are the headers that pandas gives to an index without a name.
LABEL_HEADERS = (*NAMED_LABEL_HEADERS, "", "unnamed0")

MAX_INDEX_DIGITS = 9  # a longer number in a header is a label
_UNIT = re.compile(r"[(\[][^\d\s)\]][^)\]]{0,80}[)\]]\s*$")  # at the end of a header, such as (MW)

Index = tuple[int, ...]


def words(text: str) -> list[str]:
    """Return the runs of letters and the runs of digits in a text."""
    return re.findall(r"[^\W\d_]+|\d+", unicodedata.normalize("NFKC", text))


def normalised_header(header: str) -> str:
    """Return the header without its case, spacing, punctuation and unit."""
    return "".join(words(_without_unit(header))).casefold()


def entry_header(header: str, entry: Index) -> str:
    """Return the header of one entry of a column of lists, such as demand[0,1]."""
    if not entry:
        return header
    return f"{_without_unit(header).strip()}[{','.join(map(str, entry))}]"


def _without_unit(header: str) -> str:
    return _UNIT.sub("", header)


def words_after_name(header: str, name: str, ignore_case: bool = True) -> list[str] | None:
    """Return the words that follow `name` in a header, or None if the header does not start with it."""
    if ignore_case:
        header, name = header.casefold(), name.casefold()
    header_words = words(header)
    joined_name = "".join(words(name))
    for count in range(1, min(len(header_words), len(joined_name)) + 1):
        if "".join(header_words[:count]) == joined_name:
            return header_words[count:]
    return None


def columns_of(
    headers: Sequence[str], name: str, shape: tuple[int, ...] | None, other_names: Sequence[str] = ()
) -> Ints | None:
    """Return the column of each entry of the quantity `name`, in its shape, or None if it has no columns.

    Entries are numbered from 0 or from 1, as in demand[0] or T_1_2, or labelled, as in demand_apples. If
    `shape` is None, the headers determine it. `other_names` are the names of the table's other quantities.
    """
    columns = [j for j, header in enumerate(headers) if _belongs_to(header, name, other_names)]
    indices = {j: _entry_index(headers[j], name) for j in columns}
    bare_columns = [j for j, index in indices.items() if index == ()]  # headed by the name alone
    numbered_columns = {j: index for j, index in indices.items() if index}
    size = None if shape is None else int(np.prod(shape))

    if len(bare_columns) == 1 and size in (None, 1):
        return np.full(shape or (), bare_columns[0])
    if numbered_columns:
        return _arranged_by_index(numbered_columns, headers, name, shape)
    if not columns or (shape == () and not bare_columns):
        return None
    return _arranged_by_label(columns, headers, name, size).reshape(shape or -1)


class _Match(NamedTuple):
    """How well a name matches the start of a header. The better of two matches compares greater."""

    minus_words_left: int
    same_case: bool


def _match(header: str, name: str) -> _Match | None:
    """Return how well a name matches a header, or None if the header does not start with it."""
    words_left = words_after_name(header, name)
    if words_left is None:
        return None
    return _Match(-len(words_left), same_case=words_after_name(header, name, ignore_case=False) is not None)


def _belongs_to(header: str, name: str, other_names: Sequence[str]) -> bool:
    """Return whether `name` is the longest name that the header starts with. Case only breaks a tie."""
    match = _match(header, name)
    if match is None:
        return False
    is_best = True
    for other_name in other_names:
        other_match = _match(header, other_name)
        if other_match == match:
            raise InputError(
                f"column {header!r} could be {name} or {other_name}; give the parameters distinct names"
            )
        if other_match is not None and other_match > match:
            is_best = False
    return is_best


def _entry_index(header: str, name: str) -> Index | None:
    """Return the numbers that follow the name in a header, or None if anything else follows it."""
    words_left = words_after_name(_without_unit(header), name)
    if words_left is None:
        return None
    if all(word.isdecimal() and len(word) <= MAX_INDEX_DIGITS for word in words_left):
        return tuple(map(int, words_left))
    return None


def _arranged_by_index(
    index_of_column: dict[int, Index], headers: Sequence[str], name: str, shape: tuple[int, ...] | None
) -> Ints:
    """Return the column of each entry of a quantity whose headers are numbered, in its shape."""
    if len({len(index) for index in index_of_column.values()}) > 1:
        raise InputError(f"the columns of {name} differ in their number of indices")
    indices = np.array(list(index_of_column.values()))
    origin = min(int(indices.min()), 1)  # entries are numbered from 0 or from 1
    indices -= origin
    implied_shape = tuple((indices.max(axis=0) + 1).tolist())
    if shape is None:
        shape_of_indices = implied_shape
    elif len(shape) == len(implied_shape):
        shape_of_indices = shape
    else:  # one running number may count the entries of any shape, row by row
        shape_of_indices = (int(np.prod(shape)),)

    column_of_entry: dict[Index, int] = {}
    for j, entry in zip(index_of_column, map(tuple, indices.tolist()), strict=True):
        if not _lies_within(entry, shape_of_indices):
            raise InputError(f"column {headers[j]!r} lies outside {name}, whose shape is {shape}")
        if entry in column_of_entry:
            raise InputError(
                f"columns {headers[column_of_entry[entry]]!r} and {headers[j]!r} are the same entry"
            )
        column_of_entry[entry] = j
    if len(column_of_entry) < np.prod(shape_of_indices, dtype=float):
        missing = _first_missing_entry(column_of_entry, shape_of_indices)
        raise InputError(f"there is no column {name}[{','.join(str(i + origin) for i in missing)}]")
    columns = np.array([column_of_entry[entry] for entry in sorted(column_of_entry)])
    return columns.reshape(implied_shape if shape is None else shape)


def _lies_within(entry: Index, shape: tuple[int, ...]) -> bool:
    return len(entry) == len(shape) and all(i < length for i, length in zip(entry, shape, strict=True))


def _first_missing_entry(column_of_entry: dict[Index, int], shape: tuple[int, ...]) -> Index:
    """Return the first entry, row by row, that has no column."""
    # With n columns it is among the first n + 1 entries. So the shape, which may be huge, is cut to that.
    limit = len(column_of_entry) + 1
    entries = (tuple(map(int, np.unravel_index(i, np.minimum(shape, limit)))) for i in range(limit))
    return next(entry for entry in entries if entry not in column_of_entry)


def _arranged_by_label(columns: list[int], headers: Sequence[str], name: str, size: int | None) -> Ints:
    """Return the columns of a quantity whose headers are labelled, in the order of its entries."""
    distinct_headers = {tuple(words(headers[j].casefold())) for j in columns}
    if size not in (None, len(columns)) or len(distinct_headers) < len(columns):
        needed = "1 column" if size == 1 else f"{size or 'distinct'} columns"
        raise InputError(f"{name} needs {needed}, but has {', '.join(repr(headers[j]) for j in columns)}")
    columns = _in_label_order(columns, headers, name)
    if size is not None and size > 1:
        order = ", ".join(headers[j] for j in columns)
        warn(f"the columns of {name} are not numbered, so they are taken in the order {order}")
    return np.array(columns)


def _in_label_order(columns: list[int], headers: Sequence[str], name: str) -> list[int]:
    """Return a quantity's columns, with their labels ordered as in the first quantity that has them all.

    So price_apples and demand_apples are the same entry of their vectors, wherever the columns stand.
    """
    column_of_label = {tuple(words_after_name(headers[j], name) or ()): j for j in columns}
    longest_label = max(map(len, column_of_label))
    order_by_quantity: dict[tuple[str, ...], list[int]] = {}
    for header in headers:
        header_words = tuple(words(header.casefold()))
        for split in range(max(len(header_words) - longest_label, 1), len(header_words)):
            quantity, label = header_words[:split], header_words[split:]
            if label in column_of_label:
                order_by_quantity.setdefault(quantity, []).append(column_of_label[label])
    return next((order for order in order_by_quantity.values() if sorted(order) == columns), columns)
