"""Which row of a second file belongs to each row of the table: by identifier, by row name or by position."""

from __future__ import annotations

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..files.columns import named_columns, take
from ..files.layout import tidy
from ..files.sources import Source
from .screening import is_named_as_identifier

_MOSTLY = 0.9  # distinct values, for a column to be an identifier whatever its name
_MOST_SHARED = 50


class Join(NamedTuple):
    partners: np.ndarray  # for each row of the table, one of the other file or -1
    unused: int  # rows of the other file
    ours: list[str]  # the columns that were matched; none if rows were paired by position
    theirs: list[str]


def join_rows(table: Source, other: Source, outcome: list[str], given: list[str]) -> Join:
    """`given` names the identifiers. Otherwise they are found among the columns beside the `outcome`."""
    if given:
        names = [named_columns(source, "id", given) for source in (table, other)]
        return _match(table, other, _identifiers(table, names[0]), _identifiers(other, names[1]))
    theirs = [name for name in other.names if name not in outcome]
    by_name = (
        {_plain(name): name for name in theirs if name not in other.index}
        if other.named and table.named
        else {}
    )
    shared = [(name, by_name[_plain(name)]) for name in table.names if _plain(name) in by_name]
    shared = sorted(shared, key=lambda pair: not is_named_as_identifier(pair[0]))[:_MOST_SHARED]
    leading = [_likely(table, table.names, 1), _likely(other, theirs, 1 if other.named else 2)]
    left = _identifiers(table, list(dict.fromkeys([*(a for a, _ in shared), *leading[0]])))
    right = _identifiers(other, list(dict.fromkeys([*(b for _, b in shared), *leading[1]])))

    pairs = [(a, b) for a, b in shared if is_named_as_identifier(a)]
    pairs = pairs or [(a, b) for a, b in shared if _is_distinct(left[a]) and _is_distinct(right[b])][:1]
    if not pairs and len(other.names) > 1:
        found = {(a, b): _agreement(table, other, left[a], right[b]) for a, b in product(*leading)}
        # Of equals the last, since a family's identifier comes before a person's.
        pairs = [max(reversed(found), key=found.__getitem__)] if any(found.values()) else []
    if not pairs:
        return _by_position(table, other)
    ours, theirs = (list(side) for side in zip(*pairs, strict=True))
    join = _match(table, other, left[ours], right[theirs])
    if (
        not other.named and theirs == ["1"] and right["0"].isin(left.iloc[:, 0]).any()
    ):  # PLINK's FID before IID
        return join._replace(theirs=["0", "1"])
    return join


def _plain(name: str) -> str:
    return name.lstrip("#").casefold()


def _likely(source: Source, names: list[str], count: int) -> list[str]:
    chosen = [
        name
        for j, name in enumerate(names)
        if j < count or name in source.index[:2] or is_named_as_identifier(name)
    ]
    return chosen[:_MOST_SHARED]


def _identifiers(source: Source, names: list[str]) -> Any:
    """The columns as text, which is empty where they are blank. 7.0 is 7, but 007 is not."""
    import pandas as pd

    source.settle({}, names, verbatim=True)
    if not names:
        return pd.DataFrame()
    frame = pd.DataFrame(take(source.whole(), names), columns=names).astype(object)
    return frame.where(frame.notna(), "").map(lambda cell: tidy(str(cell)).removesuffix(".0"))


def _is_distinct(column: Any) -> bool:
    """Measurements are distinct too, but have fractions."""
    return column.nunique() >= _MOSTLY * len(column) and not column.str.fullmatch(r"-?\d*[.,]\d+(e.*)?").all()


def _counts_rows(column: Any) -> bool:
    return any(column.tolist() == list(map(str, range(start, start + len(column)))) for start in (0, 1))


def _agreement(table: Source, other: Source, ours: Any, theirs: Any) -> int:
    """How many values two columns with different names share, if they are clearly the same identifier."""
    if not (_is_distinct(ours) and _is_distinct(theirs)):
        return 0
    if ours.str.isdigit().all() and theirs.str.isdigit().all():
        # Any two numberings overlap. R numbers its rows from 1 and pandas from 0.
        row_names = ours.name in table.index, theirs.name in other.index or not other.named
        named = all(
            is_named_as_identifier(one.name) or index
            for one, index in zip((ours, theirs), row_names, strict=True)
        )
        counters = [index and _counts_rows(one) for one, index in zip((ours, theirs), row_names, strict=True)]
        if not named or all(counters) or (any(counters) and not all(row_names)):
            return 0
        inner, outer = sorted((set(ours), set(theirs)), key=len)
        if any(counters) and not inner <= outer:
            return 0
    common = len(set(ours) & set(theirs))
    return common if 2 * common > min(len(ours), len(theirs)) else 0


def _match(table: Source, other: Source, left: Any, right: Any) -> Join:
    import pandas as pd

    keys = []
    for source, frame in ((table, left), (other, right)):
        key = frame[(frame != "").any(axis=1)].agg(" ".join, axis=1)
        if len(repeated := key[key.duplicated()]):
            raise ValueError(
                f"{source.label} has the identifier {repeated.iloc[0]!r} in more than one row of column "
                f"{' and '.join(map(repr, frame))}, so rows cannot be paired ({len(repeated)} repeats in "
                "all). Keep one row for each, or name the columns that identify a row with `id`."
            )
        keys.append(key)
    partners = (
        keys[0].map(pd.Series(keys[1].index, keys[1].to_numpy())).reindex(left.index).fillna(-1).to_numpy(int)
    )
    if not (partners >= 0).any():
        raise ValueError(
            f"No identifier in {other.label}, such as {right.iloc[0, -1]!r}, is among those of "
            f"{table.label}, such as {left.iloc[0, -1]!r}. Write them alike, or name other columns with `id`."
        )
    return Join(partners, len(right) - int((partners >= 0).sum()), list(left), list(right))


def _by_position(table: Source, other: Source) -> Join:
    n, count, layout = table.rows or 0, other.rows or 0, getattr(other, "layout", None)
    partners = np.arange(n)
    if count < n and layout and len(other.names) == 1:  # an empty line is then a missing value
        places = np.array([line for line, _ in layout.rows()]) - 1 - other.named
        if places[-1] < n <= layout.last_line - other.named <= n + 1:
            partners, count = np.full(n, -1), n
            partners[places] = np.arange(len(places))
    if count != n:
        raise ValueError(
            f"{other.label} has {count:,} rows and {table.label} has {n:,}, and they share no identifier. "
            "Give both a column with the same name, and name it with `id`."
        )
    return Join(partners, 0, [], [])
