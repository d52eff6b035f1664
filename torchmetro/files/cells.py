"""What the cells of a text file hold, and so which type each column has over the whole file."""

from enum import IntEnum

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .layout import MISSING
from .problems import ColumnProblem


class Cell(IntEnum):
    MAYBE_POINT = 0  # 1.234, which some countries write for 1234
    POINT = 1
    INTEGER = 2
    CODE = 3  # digits that a number would not keep: 007, or more than float64 holds
    EXPONENT = 4  # 1e-5, with no decimal mark
    MAYBE_COMMA = 5
    COMMA = 6
    EMPTY = 7
    MISSING = 8
    BOOLEAN = 9
    DATE = 10
    FORMATTED = 11  # 1 234 or 12% or (3)
    TOTAL = 12
    TEXT = 13
    INFINITE = 14
    GROUPED_POINT = 15  # 1,234.5 or 1,234,567
    GROUPED_COMMA = 16


_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_PATTERNS = {  # the first that matches counts
    Cell.MAYBE_POINT: r"[+-]?[1-9]\d{0,2}\.\d{3}",
    Cell.POINT: r"[+-]?(\d+\.\d*|\.\d+)(e[+-]?\d+)?",
    Cell.INTEGER: r"[+-]?(0|[1-9]\d{0,14})",
    Cell.CODE: r"[+-]?\d+",
    Cell.EXPONENT: r"[+-]?\d+e[+-]?\d+",
    Cell.MAYBE_COMMA: r"[+-]?[1-9]\d{0,2},\d{3}",
    Cell.COMMA: r"[+-]?(\d+,\d*|,\d+)(e[+-]?\d+)?",
    Cell.EMPTY: "",
    Cell.MISSING: MISSING,
    Cell.INFINITE: r"[+-]?inf(inity)?",
    Cell.GROUPED_POINT: r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?",
    Cell.GROUPED_COMMA: r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?",
    Cell.BOOLEAN: "true|false",
    Cell.DATE: rf"(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?|\d\d?[- ]{_MONTH}[- ]\d{{2,4}}"
    rf"|{_MONTH} \d\d?, \d{{4}})([ t]\d.*)?",
    Cell.FORMATTED: r"[-+(\x{2212}]?\p{Sc}?\pZ?\p{Nd}[\p{Nd}.,'\pZ\x{ff0e}]*[\p{Sc}%)-]?",
    Cell.TOTAL: r"((grand |sub)?totals?|sum|summe|gesamt|average|mean):?",
}
_POINTS, _COMMAS = [Cell.MAYBE_POINT, Cell.POINT], [Cell.MAYBE_COMMA, Cell.COMMA]
_WHOLE, _GAPS = [Cell.INTEGER, Cell.CODE], [Cell.EMPTY, Cell.MISSING]
# For each decimal mark: its fractions, what may be thousands, and what surely is.
_MARKS = {
    ".": (_POINTS, Cell.MAYBE_COMMA, Cell.GROUPED_POINT),
    ",": (_COMMAS, Cell.MAYBE_POINT, Cell.GROUPED_COMMA),
}


def classify(cells: pa.Array) -> np.ndarray:
    """The `Cell` of each trimmed string."""
    distinct = cells.dictionary_encode()
    left, positions = distinct.dictionary, np.arange(len(distinct.dictionary))
    kinds = np.full(len(left), Cell.TEXT, np.uint8)
    for kind, pattern in _PATTERNS.items():
        matches = pc.match_substring_regex(left, f"(?i)^(?:{pattern})$").to_numpy(zero_copy_only=False)
        if matches.any():
            kinds[positions[matches]] = kind
            left, positions = left.filter(pa.array(~matches)), positions[~matches]
    return kinds[distinct.indices.to_numpy()]


class Survey:
    """How often each kind of cell occurs in each column, and where it first does."""

    def __init__(self, label: str, names: list[str], mark_given: bool) -> None:
        self._label, self._names, self._mark_given = label, names, mark_given
        self._counts = np.zeros((len(names), len(Cell)), np.int64)
        self._first: dict[tuple[int, int], tuple[int, str]] = {}
        self._last_row = np.zeros(0, np.uint8)
        self.rows = 0

    def add(self, lines: list[int], cells: pa.Array) -> None:
        """Count some rows, whose cells come column after column."""
        kinds = classify(cells).reshape(len(self._names), len(lines))
        for kind in np.flatnonzero(np.bincount(kinds.ravel())).tolist():
            found = kinds == kind
            counts = found.sum(1)
            for j in np.flatnonzero((counts > 0) & (self._counts[:, kind] == 0)).tolist():
                row = int(found[j].argmax())
                self._first[j, kind] = lines[row], cells[j * len(lines) + row].as_py()
            self._counts[:, kind] += counts
        self._last_row = kinds[:, -1]
        self.rows += len(lines)

    def refuse_totals(self) -> None:
        filled = np.flatnonzero(self._last_row != Cell.EMPTY).tolist()
        if filled and self._last_row[filled[0]] == Cell.TOTAL and self._counts[filled[0], Cell.TOTAL] == 1:
            raise ValueError(
                f"{self._label}, {self._cite(filled[0], [Cell.TOTAL])}, so the last row looks like totals. "
                "Delete it."
            )

    def decimal(self, columns: list[int], delimiter: str) -> str:
        """The decimal mark. These columns decide it, or all if they hold no fraction."""
        if delimiter == ",":
            return "."
        decisive = self._counts[columns][
            :, [*_POINTS, *_COMMAS, Cell.GROUPED_POINT, Cell.GROUPED_COMMA]
        ].any()
        seen = (self._counts[columns] if decisive else self._counts).sum(0)
        points, commas = (
            seen[[Cell.POINT, Cell.GROUPED_POINT]].sum(),
            seen[[Cell.COMMA, Cell.GROUPED_COMMA]].sum(),
        )
        if points or commas:
            return "." if points >= commas else ","
        doubtful = [Cell.MAYBE_COMMA, Cell.MAYBE_POINT] if delimiter == ";" else [Cell.MAYBE_COMMA]
        for j in columns:
            if self._counts[j, doubtful].any():
                raise ValueError(
                    f"{self._label}, {self._cite(j, doubtful)}, whose mark may separate decimals or "
                    "thousands. State the decimal mark with `decimal='.'` or `decimal=','`."
                )
        return "."

    def plain_type(self, j: int, decimal: str, gaps: bool = False) -> pa.DataType | None:
        """The type of a column that holds nothing but numbers, or true and false, apart from any `gaps`."""
        beside = _GAPS if gaps else []
        if self._only(j, [Cell.INTEGER, *beside]):
            return pa.int64()
        if self._only(j, [*self._numbers(j, decimal), *beside]) and not self._only(j, [*_WHOLE, *beside]):
            return pa.float64()
        return pa.bool_() if self._only(j, [Cell.BOOLEAN, *beside]) else None

    def modelled_type(self, j: int, decimal: str, labels: bool | None) -> pa.DataType | ColumnProblem:
        """The type of a column to compute with. `labels` says whether it holds labels, if that is known."""
        plain = None if labels else self.plain_type(j, decimal, gaps=True)
        if plain is not None:
            return plain
        counts, name, numbers = self._counts[j], self._names[j], [*self._numbers(j, decimal), *_GAPS]
        if labels or self._only(j, [*_WHOLE, *_GAPS]):
            return pa.float64() if labels is False else pa.string()
        if labels is None and 2 * counts[Cell.DATE] > self.rows - counts[_GAPS].sum():
            return ColumnProblem(name, f"{self._cite(j, [Cell.DATE])}, a date")
        if self._only(j, [*numbers, Cell.INFINITE]):
            return ColumnProblem(name, f"{self._cite(j, [Cell.INFINITE])}, an infinite value")
        numeric = [
            kind
            for kind in Cell
            if kind <= Cell.COMMA or kind in (Cell.FORMATTED, Cell.GROUPED_POINT, Cell.GROUPED_COMMA)
        ]
        if labels is None and not counts[numeric].any():
            return pa.string()
        odd = [kind for kind in Cell if kind not in numbers and counts[kind]]
        fault = (
            f"a plain number with the decimal mark {decimal!r} (see `decimal`)"
            if set(odd) <= set(numeric)
            else "a number"
        )
        return ColumnProblem(
            name, f"{self._cite(j, odd)}, which is not {fault}", "categorical" if labels is None else None
        )

    def marks_gaps(self, j: int, decimal: str) -> bool:
        """Whether the column has a mark such as NA among numbers or booleans, where it cannot be a label."""
        others = [*self._numbers(j, decimal), Cell.BOOLEAN, *_GAPS]
        return bool(self._counts[j, Cell.MISSING]) and self._only(j, others)

    def gap(self, j: int, marks: bool) -> ColumnProblem | None:
        """The column's first empty cell or, if `marks` count, mark of one."""
        kinds = _GAPS if marks else [Cell.EMPTY]
        if not self._counts[j, kinds].any():
            return None
        return ColumnProblem(self._names[j], f"{self._cite(j, kinds)}, a missing value", "hold")

    def oddity(self, j: int, marks: bool) -> str | None:
        """What a user should know about a column that is read as labels."""
        if self._counts[j, Cell.MISSING] and not marks:
            return f"{self._cite(j, [Cell.MISSING])}, which is read as a label. With `missing` it is a blank."
        if self._counts[j, Cell.CODE]:
            return f"{self._cite(j, [Cell.CODE])}, so the column is read as labels, not as numbers."
        return None

    def _numbers(self, j: int, decimal: str) -> list[Cell]:
        """1,234 counts as thousands only if the user or another cell of the column says so."""
        fractions, doubtful, grouped = _MARKS[decimal]
        sure = self._mark_given or self._counts[j, grouped]
        return [*_WHOLE, Cell.EXPONENT, *fractions, grouped, *[doubtful] * bool(sure)]

    def _only(self, j: int, kinds: list[Cell]) -> bool:
        return bool(self._counts[j, kinds].sum() == self.rows)

    def _cite(self, j: int, kinds: list[Cell]) -> str:
        line, cell = min(self._first[j, kind] for kind in kinds if self._counts[j, kind])
        return f"line {line} has {cell[:40]!r} in column {self._names[j]!r}"
