"""Where rows come from: arrays, files and iterables, all cut into shards of one size."""

import logging
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..data.containers import is_arrow, is_frame, library, unwrap
from .problems import ColumnProblem

log = logging.getLogger("torchmetro")

Batch = Any  # a numeric (rows, columns) array, or a pyarrow Table
Piece = tuple[int, Callable[[int, int], Batch]]  # a count of rows, and a function that loads a range of them

_CHECKSUM_BYTES = 2**24


class ColumnUse(NamedTuple):
    """What is known of a column that is to be computed with."""

    labels: bool | None = None  # whether it holds labels
    marks: bool | None = None  # whether NA and the like are blanks even among labels
    blanks: bool = True  # whether blanks are allowed


class Source:
    """A table that is read in pieces."""

    path: Path | None = None
    rows: int | None = None  # known after `settle`, unless the rows can be read only once
    named = True  # false if the names are just positions
    delimiter: str | None = None
    row_range: tuple[str, range] | None = None  # the name and values of an index that is no column

    def __init__(self, label: str, names: Iterable[object]) -> None:
        self.label, self.names = label, [str(name) for name in names]
        self.index: list[str] = []  # columns of row names, which pass through unasked
        repeated = [name for name, count in Counter(self.names).items() if count > 1]
        if repeated:
            raise ValueError(f"{label} has more than one column named {repeated[0]!r}. Rename one.")

    def settle(
        self, modelled: Mapping[str, ColumnUse], kept: Collection[str], verbatim: bool
    ) -> list[ColumnProblem]:
        """Fix the types of the columns in use, where the source does not state them, and say what is wrong.

        `verbatim` leaves kept columns as text. A column with a problem other than blanks cannot be read.
        """
        return []

    def files(self) -> list[Path]:
        """All that it reads, and no output may replace."""
        return [self.path] if self.path else []

    def text_columns(self) -> list[str]:
        return []

    def reading(self) -> list[object]:
        """The choices, beyond the bytes, on which the values depend."""
        return []

    def checksums(self) -> list[Callable[[], int]]:
        """Checksums that together cover the input, for ranks to share out."""
        return []

    def check_unchanged(self) -> None:
        """Raise if the input was written to since it was opened."""

    def shards(self, size: int, wanted: Callable[[int], bool]) -> Iterator[tuple[int, Batch]]:
        """The wanted ones among the runs of `size` rows, with their numbers."""

        def needed(start: int, stop: int) -> bool:
            return any(map(wanted, range(start // size, -(-stop // size))))

        position, parts = 0, []
        for count, load in self._pieces(needed):
            start = 0
            while start < count:
                shard = position // size
                stop = min(count, start + size - position % size)
                if wanted(shard):
                    parts.append(load(start, stop))
                position, start = position + stop - start, stop
                if parts and position % size == 0:
                    joined, parts = join(parts), []
                    yield shard, joined
        if parts:
            yield position // size, join(parts)

    def whole(self) -> Batch:
        """All the rows of a source that is settled."""
        if not self.rows:
            raise ValueError(f"{self.label} has no rows.")
        return next(self.shards(self.rows, lambda _: True))[1]

    def head(self, count: int) -> Batch:
        """At most `count` of the first rows."""
        for rows, load in self._pieces(lambda start, stop: True):
            if rows:
                return load(0, min(rows, count))
        raise ValueError(f"{self.label} has no rows.")

    def _pieces(self, needed: Callable[[int, int], bool]) -> Iterator[Piece]:
        """The whole table in order. A range of rows that is not `needed` is never loaded."""
        raise NotImplementedError


class FileSource(Source):
    path: Path

    def __init__(self, path: Path, names: Iterable[object]) -> None:
        super().__init__(str(path), names)
        self.path, self._stat = path, path.stat()

    def checksums(self) -> list[Callable[[], int]]:
        return [partial(self._checksum, start) for start in range(0, self._stat.st_size, _CHECKSUM_BYTES)]

    def check_unchanged(self) -> None:
        now = self.path.stat()
        if (now.st_size, now.st_mtime_ns) != (self._stat.st_size, self._stat.st_mtime_ns):
            raise ValueError(f"{self.path} changed while it was being read. Run again with `restart=True`.")

    def _checksum(self, start: int) -> int:
        return zlib.crc32(np.memmap(self.path, mode="r")[start : start + _CHECKSUM_BYTES].data)


class MemorySource(Source):
    """An array, which may be mapped from a file, or a table in memory."""

    def __init__(self, table: Any) -> None:
        self._table, index = _as_batch(table)
        super().__init__("The input", _names(self._table))
        self.rows, self.named, self.index = len(self._table), not is_array(self._table), index
        if isinstance(table, np.memmap) and table.filename:
            self.path = Path(table.filename)

    def checksums(self) -> list[Callable[[], int]]:
        step = max(1, _CHECKSUM_BYTES // (8 * len(self.names)))
        starts = range(0, len(self._table), step)
        return [partial(checksum, self._table[start : start + step]) for start in starts]

    def _pieces(self, needed: Callable[[int, int], bool]) -> Iterator[Piece]:
        yield len(self._table), partial(_slice, self._table)


class NpySource(FileSource):
    named = False

    def __init__(self, path: Path) -> None:
        try:
            array = np.load(path, mmap_mode="r", allow_pickle=False)
        except (ValueError, EOFError) as error:
            raise ValueError(f"{path} is cut short or is not an array of numbers ({error}).") from None
        self._array, _ = _as_batch(array, str(path))
        super().__init__(path, _names(array))
        self.rows = len(array)

    def _pieces(self, needed: Callable[[int, int], bool]) -> Iterator[Piece]:
        yield len(self._array), partial(_slice, self._array)


class ParquetSource(FileSource):
    def __init__(self, path: Path) -> None:
        import pyarrow as pa
        import pyarrow.parquet as pq

        try:
            self._metadata = pq.read_metadata(path)
        except (pa.ArrowException, OSError) as error:
            raise ValueError(f"{path} is cut short or is not a Parquet file ({error}).") from None
        schema = self._metadata.schema.to_arrow_schema()
        super().__init__(path, schema.names)
        self.rows, self.index = self._metadata.num_rows, _index_columns(schema)
        for index in (schema.pandas_metadata or {}).get("index_columns", ()):
            if (
                isinstance(index, dict)
                and len(rows := range(index["start"], index["stop"], index["step"])) == self.rows
            ):
                self.row_range = index["name"] or "", rows

    def text_columns(self) -> list[str]:
        return [one.name for one in self._metadata.schema.to_arrow_schema() if "string" in str(one.type)]

    def _pieces(self, needed: Callable[[int, int], bool]) -> Iterator[Piece]:
        import pyarrow as pa
        import pyarrow.parquet as pq

        # Buffered reads keep a huge row group from being loaded whole.
        with pq.ParquetFile(self.path, buffer_size=2**16, pre_buffer=False) as file:
            position, size = 0, max(256, 2**21 // max(32, len(self.names)))
            for group in range(self._metadata.num_row_groups):
                count = self._metadata.row_group(group).num_rows
                if needed(position, position + count):
                    for batch in file.iter_batches(size, row_groups=[group], use_threads=False):
                        yield len(batch), partial(_slice, pa.Table.from_batches([batch]))
                else:
                    yield count, partial(_slice, None)
                position += count


class IterableSource(Source):
    def __init__(self, batches: Iterable[Any]) -> None:
        self._batches = (_as_batch(batch, "Each batch") for batch in batches)
        first = next((pair for pair in self._batches if len(pair[0])), None)
        if first is None:
            raise ValueError("The input has no rows.")
        self._first, index = first
        super().__init__("The input", _names(self._first))
        self.named, self.index = not is_array(self._first), index

    def _pieces(self, needed: Callable[[int, int], bool]) -> Iterator[Piece]:
        expected, position = column_types(self._first), 0
        for batch in chain([self._first], (batch for batch, _ in self._batches if len(batch))):
            found = column_types(batch)
            if found != expected:
                now, before = next(
                    (pair for pair in zip(found, expected, strict=False) if pair[0] != pair[1]),
                    (f"{len(found)} columns", len(expected)),
                )
                raise ValueError(
                    f"The batch that starts at row {position} has {now} where the first has {before}. "
                    "Give every batch the same columns and types."
                )
            position += len(batch)
            # An iterable may refill one buffer, and a shard is put together from several batches.
            yield len(batch), partial(_slice, batch.copy() if is_array(batch) else batch)


def is_array(batch: Batch) -> bool:
    return isinstance(batch, np.ndarray)


def is_table(table: Any) -> bool:
    return (
        is_arrow(table)
        or library(table) == "polars"
        or isinstance(table, Mapping)
        or getattr(table, "ndim", 3) < 3
    )


def join(parts: list[Batch]) -> Batch:
    if len(parts) == 1:
        return parts[0]
    if is_array(parts[0]):
        return np.concatenate(parts)
    import pyarrow as pa

    return pa.concat_tables(parts)


def checksum(batch: Batch) -> int:
    if is_array(batch):
        return zlib.crc32(np.ascontiguousarray(batch).data)
    from pandas.util import hash_pandas_object

    return checksum(hash_pandas_object(batch.to_pandas(ignore_metadata=True), index=False).to_numpy())


def column_types(batch: Batch) -> list[str]:
    if is_array(batch):
        return [str(batch.dtype)] * batch.shape[1]
    return [f"column {field.name!r} of type {field.type}" for field in batch.schema]


def _slice(batch: Batch, start: int, stop: int) -> Batch:
    return batch[start:stop]


def _names(batch: Batch) -> Iterable[object]:
    return range(batch.shape[1]) if is_array(batch) else batch.column_names


def _index_columns(schema: Any) -> list[str]:
    return [name for name in (schema.pandas_metadata or {}).get("index_columns", ()) if isinstance(name, str)]


def _as_batch(table: Any, what: str = "The input") -> tuple[Batch, list[str]]:
    """The table as a batch, and the names of the columns that hold a data frame's index."""
    if not is_arrow(table):
        table = table.to_arrow() if library(table) == "polars" else unwrap(table, what)[0]
    if is_frame(table) or is_arrow(table):
        import pyarrow as pa

        if is_frame(table):
            labelled = any(table.index.names) or table.index.dtype.kind != "i"
            table = pa.Table.from_pandas(table.rename(columns=str), preserve_index=labelled)
        return pa.table(table), _index_columns(table.schema)
    array = table.detach().cpu().numpy() if isinstance(table, Tensor) else np.asarray(table)
    if array.ndim != 2 or array.shape[1] == 0 or array.dtype.kind not in "biuf":
        raise ValueError(
            f"{what} must be a table of numbers with shape (rows, columns), not {array.dtype} with shape "
            f"{array.shape}. Labels need a data frame, a text file or a Parquet file."
        )
    return array, []
