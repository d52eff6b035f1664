"""Text tables as a source. One pass fixes every column's type, and a second one reads the values."""

from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .cells import Survey
from .layout import Record, TextFormat, TextLayout, tidy
from .sources import FileSource, Piece, log

_PIECE_CELLS = 2**19


class TextSource(FileSource):
    def __init__(self, path: Path, options: TextFormat) -> None:
        self._layout, self._decimal = TextLayout(path, options), options.decimal
        self._unnamed = {j: f"column {j + 1}" for j, name in enumerate(self._layout.names) if j and not name}
        super().__init__(path, [self._unnamed.get(j, name) for j, name in enumerate(self._layout.names)])
        self.named, self.delimiter = self._layout.named, self._layout.delimiter
        self.index = [name for name in self.names if name in ("", "Unnamed: 0")]
        if self._layout.titles:
            log.info(f"{path}: lines 1 to {self._layout.titles[-1]} are skipped as a title.")

    def settle(self, modelled: Mapping[str, bool | None], kept: Collection[str], verbatim: bool) -> None:
        for name in self._unnamed.values():
            if name in modelled:
                raise ValueError(
                    f"{self.label} has no name for {name}. Name it, pass `drop=[{name!r}]`, or set "
                    "`skip_rows` if the names are on a later line."
                )
        survey = Survey(self.path, self.names)
        for records in self._runs():
            survey.add([line for line, _ in records], self._cells(records))
        self.rows = survey.rows
        if not self.rows:
            raise ValueError(f"{self.label} has no rows below its column names.")
        survey.refuse_totals()
        numeric = [j for j, name in enumerate(self.names) if name in modelled and not modelled[name]]
        decimal = self._decimal = self._decimal or survey.decimal(numeric, self._layout.delimiter)

        self._readers: dict[int, Callable[[pa.Array], pa.Array]] = {}
        for j, name in enumerate(self.names):
            if name in modelled:
                kind = survey.modelled_type(j, decimal, modelled[name])
                if kind == pa.string() and modelled[name] is None and (oddity := survey.oddity(j)):
                    log.info(oddity)
                self._readers[j] = _labels if kind == pa.string() else partial(_convert, kind, decimal)
            elif name in kept:
                kind = survey.plain_type(j, decimal)
                if kind is None or (verbatim and kind != pa.float64()):
                    self._readers[j] = lambda cells: cells
                else:
                    self._readers[j] = partial(_convert, pa.string() if verbatim else kind, decimal)

    def reading(self) -> list[object]:
        return [self.delimiter, self._decimal, self._layout.encoding]

    def _pieces(self, needed: Callable[[int, int], bool]) -> Iterator[Piece]:
        for records in self._runs():
            yield len(records), partial(self._table, records)

    def _runs(self) -> Iterator[list[Record]]:
        rows = self._layout.rows()
        while records := list(islice(rows, max(64, _PIECE_CELLS // max(8, len(self.names))))):
            yield records

    def _cells(self, records: list[Record]) -> pa.Array:
        """The trimmed cells, column after column."""
        cells = pa.array(list(chain.from_iterable(fields for _, fields in records)), pa.string())
        return pc.utf8_trim_whitespace(cells).take(np.arange(len(cells)).reshape(len(records), -1).T.ravel())

    def _table(self, records: list[Record], start: int, stop: int) -> pa.Table:
        cells, n = self._cells(records[start:stop]), stop - start
        return pa.table({self.names[j]: read(cells.slice(j * n, n)) for j, read in self._readers.items()})


def _labels(cells: pa.Array) -> pa.Array:
    distinct = cells.dictionary_encode()
    return pa.array(map(tidy, distinct.dictionary.to_pylist()), pa.string()).take(distinct.indices)


def _convert(kind: pa.DataType, decimal: str, cells: pa.Array) -> pa.Array:
    if kind == pa.int64():
        cells = pc.utf8_ltrim(cells, "+")
    elif decimal == ",":
        cells = pc.replace_substring(cells, ",", ".")
    return cells.cast(kind)
