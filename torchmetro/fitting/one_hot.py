"""0/1 columns that together encode one category: fitted as letters in a sequence, and else warned of."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..data.one_hot import OneHotCoding
from ..data.schema import Schema
from ..data.tables import Table
from ..families.one_hot import OneHot
from ..models.base import Model


def letter_table(table: Table, coding: OneHotCoding) -> Table:
    """The (n, L) letters of one-hot rows, as labels."""
    letters = coding.to_letters(table.values.cpu().float())
    alphabet = tuple(range(coding.channel_count + 1))
    return Table(letters, letters, Schema(None, (alphabet,) * coding.position_count))


def over_channels(model: Model, coding: OneHotCoding) -> OneHot:
    """A fitted model of letters as one of the one-hot rows, whose report has a type for each channel."""
    report = model.fit_report
    assert report is not None
    model.schema = Schema(None, (None,) * model.p)  # a letter is its own code
    result = OneHot(model, coding.shape, coding.axis)
    types = ["blank" if kind == "blank" else "one-hot" for kind in report.types]
    result.fit_report = replace(report, types=tuple(types[position] for position in coding.positions))
    return result


def warn_of_one_hot(table: Table, rows: np.ndarray) -> None:
    binary = ((rows == 0) | (rows == 1)).all(0) & ~rows.all(0)
    blocks = sorted({*_complete_runs(rows, binary), *_named_blocks(table, rows, binary)})
    if blocks:
        spans = [f"{table.column(first)} to {table.column(last)}" for first, last in blocks]
        more = f" and {len(spans) - 5} more" if len(spans) > 5 else ""
        warnings.warn(
            f"X seems to hold one-hot blocks: {'; '.join(spans[:5])}{more}. The rest of a block gives each "
            "of its columns away, so their knockoffs can hardly differ from them. Pass each block as one "
            "categorical column, or join its columns with `groups` when selecting.",
            stacklevel=6,
        )


def _complete_runs(rows: np.ndarray, binary: np.ndarray) -> Iterator[tuple[int, int]]:
    """Neighbouring columns with exactly one 1 in every row."""
    ones, start = np.ascontiguousarray(rows.T == 1), 0
    while start < len(binary) and len(rows) >= 20:
        covered, stop = np.zeros(len(rows), bool), start
        while stop < len(binary) and binary[stop] and not (covered.all() or (covered & ones[stop]).any()):
            covered |= ones[stop]
            stop += 1
        if covered.all():
            yield start, stop - 1
        start = stop if covered.all() or (stop > start and not covered.any()) else start + 1


def _named_blocks(table: Table, rows: np.ndarray, binary: np.ndarray) -> Iterator[tuple[int, int]]:
    """Columns named `stem_label` that exclude one another, even if one label's column was dropped."""
    stems: dict[str, list[int]] = {}
    for j, name in enumerate(table.schema.names or ()):
        if isinstance(name, str) and "_" in name:
            stems.setdefault(name.rpartition("_")[0], []).append(j)
    for block in stems.values():
        if len(block) > 1 and binary[block].all() and rows[:, block].sum(1).max() == 1:
            fractions = rows[:, block].mean(0)
            overlaps_by_chance = len(rows) * (fractions.sum() ** 2 - fractions @ fractions) / 2
            if overlaps_by_chance > 8:
                yield block[0], block[-1]
