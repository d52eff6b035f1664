"""What the cells of a text file hold, and so which type each column has over the whole file."""

from enum import IntEnum
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc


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
    FORMATTED = 11  # 1,234.5 or 12% or (3)
    TOTAL = 12
    TEXT = 13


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
    Cell.MISSING: r"#?n/?a|<na>|nan|null|[.?]|[+-]?inf(inity)?",
    Cell.BOOLEAN: "true|false",
    Cell.DATE: rf"(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?|\d\d?[- ]{_MONTH}[- ]\d{{2,4}}"
    rf"|{_MONTH} \d\d?, \d{{4}})([ t]\d.*)?",
    Cell.FORMATTED: r"[-+(\x{2212}]?\p{Sc}?\pZ?\p{Nd}[\p{Nd}.,'\pZ\x{ff0e}]*[\p{Sc}%)-]?",
    Cell.TOTAL: r"((grand |sub)?totals?|sum|summe|gesamt|average|mean):?",
}
_POINTS, _COMMAS = [Cell.MAYBE_POINT, Cell.POINT], [Cell.MAYBE_COMMA, Cell.COMMA]
_WHOLE = [Cell.INTEGER, Cell.CODE]


def classify(cells: pa.Array) -> np.ndarray:
    """The `Cell` of each trimmed string."""
    distinct = cells.dictionary_encode()
    left, positions = distinct.dictionary, np.arange(len(distinct.dictionary))
    kinds = np.full(len(left), Cell.TEXT, np.uint8)
    for kind, pattern in _PATTERNS.items():
        matches = pc.match_substring_regex(left, f"(?i)^(?:{pattern})$").to_numpy(zero_copy_only=False)
        if matches.any():
            kinds[positions[matches]] = kind
            left, positions = left.filter(~matches), positions[~matches]
    return kinds[distinct.indices.to_numpy()]


class Survey:
    """How often each kind of cell occurs in each column, and where it first does."""

    def __init__(self, path: Path, names: list[str]) -> None:
        self._path, self._names = path, names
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
                f"{self._cite(filled[0], [Cell.TOTAL])}, so the last row looks like totals. Delete it."
            )

    def decimal(self, columns: list[int], delimiter: str) -> str:
        """The decimal mark. These columns decide it, or all if they hold no fraction."""
        if delimiter == ",":
            return "."
        decisive = self._counts[columns][:, _POINTS + _COMMAS].any()
        seen = (self._counts[columns] if decisive else self._counts).sum(0)
        if seen[Cell.POINT] or seen[Cell.COMMA]:
            return "." if seen[Cell.POINT] >= seen[Cell.COMMA] else ","
        doubtful = [Cell.MAYBE_COMMA, Cell.MAYBE_POINT] if delimiter == ";" else [Cell.MAYBE_COMMA]
        for j in columns:
            if self._counts[j, doubtful].any():
                raise ValueError(
                    f"{self._cite(j, doubtful)}, whose mark may separate decimals or thousands. "
                    "State the decimal mark with `decimal='.'` or `decimal=','`."
                )
        return "."

    def plain_type(self, j: int, decimal: str) -> pa.DataType | None:
        """The type of a column that holds nothing but numbers, or nothing but true and false."""
        if self._only(j, [Cell.INTEGER]):
            return pa.int64()
        if self._only(j, _numbers(decimal)) and not self._only(j, _WHOLE):
            return pa.float64()
        return pa.bool_() if self._only(j, [Cell.BOOLEAN]) else None

    def modelled_type(self, j: int, decimal: str, labels: bool | None) -> pa.DataType:
        """The type of a column to compute with. `labels` says whether it holds labels, if that is known."""
        plain = None if labels else self.plain_type(j, decimal)
        if plain is not None:
            return plain
        counts, name, numbers = self._counts[j], self._names[j], _numbers(decimal)
        # Among labels, "NA" may well be one. Among numbers or booleans it is a gap.
        gaps = [Cell.EMPTY, Cell.MISSING]
        if not labels and self._only(j, [*numbers, Cell.BOOLEAN, *gaps]) and counts[gaps].any():
            raise self._gap(j, gaps)
        if counts[Cell.EMPTY]:
            raise self._gap(j, [Cell.EMPTY])
        if labels or (labels is None and self._only(j, _WHOLE)):
            return pa.string()
        if self._only(j, _WHOLE):
            return pa.float64()
        if labels is None and 2 * counts[Cell.DATE] > self.rows:
            raise ValueError(
                f"{self._cite(j, [Cell.DATE])}, a date, which cannot be modelled. Pass it through with "
                f"`keep=[{name!r}]` or leave it out with `drop=[{name!r}]`."
            )
        numeric = counts[[*_POINTS, *_COMMAS, *_WHOLE, Cell.EXPONENT, Cell.FORMATTED]].sum()
        if labels is None and not numeric:
            return pa.string()
        odd = [kind for kind in Cell if kind not in numbers]
        otherwise = f", or pass `categorical=[{name!r}]` if the column holds labels" if labels is None else ""
        raise ValueError(
            f"{self._cite(j, odd)}, which is not a plain number with the decimal mark {decimal!r}. Correct "
            f"it (no units, no thousands separators), set `decimal` or `skip_rows`{otherwise}."
        )

    def oddity(self, j: int) -> str | None:
        """What a user should know about a column that is read as labels."""
        if self._counts[j, Cell.MISSING]:
            return f"{self._cite(j, [Cell.MISSING])}, which is read as a label, not as a missing value."
        if self._counts[j, Cell.CODE]:
            return f"{self._cite(j, [Cell.CODE])}, so the column is read as labels, not as numbers."
        return None

    def _only(self, j: int, kinds: list[Cell]) -> bool:
        return bool(self._counts[j, kinds].sum() == self.rows)

    def _cite(self, j: int, kinds: list[Cell]) -> str:
        line, cell = min(self._first[j, kind] for kind in kinds if self._counts[j, kind])
        return f"{self._path}, line {line}, has {cell[:40]!r} in column {self._names[j]!r}"

    def _gap(self, j: int, kinds: list[Cell]) -> ValueError:
        return ValueError(
            f"{self._cite(j, kinds)}, a missing or infinite value ({self._counts[j, kinds].sum()} in that "
            f"column). Fill them in, delete their rows, or pass `drop=[{self._names[j]!r}]`."
        )


def _numbers(decimal: str) -> list[Cell]:
    return [*_WHOLE, Cell.EXPONENT, *(_POINTS if decimal == "." else _COMMAS)]
