"""Text tables as a source. One pass fixes every column's type, and a second one reads the values."""

from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cached_property, partial
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .cells import Survey
from .layout import MISSING, Record, TableLayout, tidy
from .problems import ColumnProblem
from .sources import ColumnUse, FileSource, Piece, log

_PIECE_CELLS = 2**19


class TextSource(FileSource):
    def __init__(self, path: Path, layout: TableLayout, decimal: str | None) -> None:
        self.layout, self._given_decimal = layout, decimal
        self._unnamed = {j: f"column {j + 1}" for j, name in enumerate(layout.names) if j and not name}
        super().__init__(path, [self._unnamed.get(j, name) for j, name in enumerate(layout.names)])
        self.label, self.named, self.delimiter = layout.label, layout.named, layout.delimiter
        self.index = [name for name in self.names if name in ("", "Unnamed: 0")]
        if layout.titles:
            log.info(f"{self.label}: lines 1 to {layout.titles[-1]} are skipped as a title.")

    @cached_property
    def _survey(self) -> Survey:
        survey = Survey(self.label, self.names, self._given_decimal is not None)
        for records in self._runs():
            survey.add([line for line, _ in records], self._cells(records))
        if not survey.rows:
            raise ValueError(f"{self.label} has no rows below its column names.")
        survey.refuse_totals()
        return survey

    def settle(
        self, modelled: Mapping[str, ColumnUse], kept: Collection[str], verbatim: bool
    ) -> list[ColumnProblem]:
        survey, problems = self._survey, []
        self.rows = survey.rows
        numeric = [j for j, name in enumerate(self.names) if name in modelled and not modelled[name].labels]
        decimal = self._decimal = self._given_decimal or survey.decimal(numeric, self.layout.delimiter)
        # A file that marks gaps among its numbers means the same among its labels.
        marked = any(survey.marks_gaps(j, decimal) for j in numeric)

        self._readers: dict[int, Callable[[pa.Array], pa.Array]] = {}
        for j, name in enumerate(self.names):
            if name in modelled:
                labels, marks, blanks = modelled[name]
                kind = survey.modelled_type(j, decimal, labels)
                if j in self._unnamed:
                    kind = ColumnProblem(
                        name, f"there is no name for {name} (set `skip_rows` if the names come later)"
                    )
                if isinstance(kind, ColumnProblem):
                    problems.append(kind)
                    continue
                text = kind == pa.string()
                marks = not text or (marked or survey.marks_gaps(j, decimal) if marks is None else marks)
                if text and labels is None and (oddity := survey.oddity(j, marks)):
                    log.info(f"{self.label}, {oddity}")
                gap = survey.gap(j, marks)
                problems += [gap] if gap and not blanks else []
                read = _labels if text else partial(_convert, kind, decimal)
                self._readers[j] = partial(_with_gaps, read, marks) if gap else read
            elif name in kept:
                kind = survey.plain_type(j, decimal)
                if kind is None or (verbatim and (kind != pa.float64() or decimal == ".")):
                    self._readers[j] = lambda cells: cells
                else:
                    self._readers[j] = partial(_convert, pa.string() if verbatim else kind, decimal)
        return problems

    def text_columns(self) -> list[str]:
        return [
            name
            for j, name in enumerate(self.names)
            if all(self._survey.plain_type(j, mark, gaps=True) is None for mark in ".,")
        ]

    def reading(self) -> list[object]:
        return [self.delimiter, self._decimal, self.layout.encoding]

    def _pieces(self, needed: Callable[[int, int], bool]) -> Iterator[Piece]:
        for records in self._runs():
            yield len(records), partial(self._table, records)

    def _runs(self) -> Iterator[list[Record]]:
        rows = self.layout.rows()
        while records := list(islice(rows, max(64, _PIECE_CELLS // max(8, len(self.names))))):
            yield records

    def _cells(self, records: list[Record]) -> pa.Array:
        """The trimmed cells, column after column."""
        cells = pa.array(list(chain.from_iterable(fields for _, fields in records)), pa.string())
        return pc.utf8_trim_whitespace(cells).take(np.arange(len(cells)).reshape(len(records), -1).T.ravel())

    def _table(self, records: list[Record], start: int, stop: int) -> pa.Table:
        cells, n = self._cells(records[start:stop]), stop - start
        return pa.table({self.names[j]: read(cells.slice(j * n, n)) for j, read in self._readers.items()})


def _with_gaps(read: Callable[[pa.Array], pa.Array], marks: bool, cells: pa.Array) -> pa.Array:
    gaps = pc.match_substring_regex(cells, f"(?i)^(?:{MISSING})?$" if marks else "^$")
    return read(cells.take(pa.array(np.arange(len(cells)), mask=gaps.to_numpy(zero_copy_only=False))))


def _labels(cells: pa.Array) -> pa.Array:
    distinct = cells.dictionary_encode()
    return pa.array(map(tidy, distinct.dictionary.to_pylist()), pa.string()).take(distinct.indices)


def _convert(kind: pa.DataType, decimal: str, cells: pa.Array) -> pa.Array:
    if kind == pa.int64():
        cells = pc.utf8_ltrim(cells, "+")
    elif decimal == ",":
        cells = pc.replace_substring(pc.replace_substring(cells, ".", ""), ",", ".")
    elif kind == pa.float64():
        cells = pc.replace_substring(cells, ",", "")
    return cells.cast(kind)
