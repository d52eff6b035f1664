"""Knockoffs for tables that do not fit in memory."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ..data.containers import is_arrow, is_frame, unwrap
from ..runtime.atomic import explaining_full_disk
from ..runtime.checks import whole_number
from ..runtime.noise import resolve_seed
from ..sampler import Metro
from ..typing import AnyTable, ColumnsLike, Holding, TableLike
from .columns import Knockoffs, holding
from .formats import open_source
from .identity import Identity, agreed
from .layout import TextFormat
from .outputs import check_output, is_text
from .ranks import joined_ranks
from .run import Run
from .sources import is_table


def sample_batches(
    sampler: Metro, batches: Iterable[TableLike], seed: int | None = None, *, missing: Holding = "refuse"
) -> Iterator[AnyTable]:
    """Stream knockoffs. Together they equal `sampler.sample` of all the rows with this seed.

    Args:
        sampler: For the rows of every batch.
        batches: Tensors, arrays, data frames or Arrow batches, all with the same columns.
        seed: One for the whole stream.
        missing: As in `Metro.sample`.

    Yields:
        Each batch's knockoffs, as the same kind of table. Arrow batches come back as data frames.

    Examples:
        >>> sampler = tm.Metro(tm.Ising.grid((2, 2), 0.3))
        >>> X = sampler.model.sample(20, seed=0)
        >>> first, second = tm.sample_batches(sampler, X.split(10), seed=1)
        >>> second.equal(sampler.sample(X, seed=1)[10:])
        True
    """
    if is_table(batches) or _has_shaped_rows(batches, sampler) or isinstance(batches, str | os.PathLike):
        raise TypeError(
            "batches must be an iterable of tables. Use sampler.sample for a table, sample_file for a file."
        )
    return _each_batch(sampler, iter(batches), resolve_seed(seed), missing)


def _has_shaped_rows(batches: Any, sampler: Metro) -> bool:
    """Whether it is one array of images or sequences, and not a stack of batches."""
    shape = getattr(batches, "shape", None)
    if shape is None or not isinstance(sampler, Metro):
        return False
    return math.prod(shape[1:]) == sampler.model.p != shape[-1]


def _each_batch(sampler: Metro, batches: Iterator[Any], seed: int, missing: Holding) -> Iterator[Any]:
    position, names = 0, None
    for batch in batches:
        batch = batch.to_pandas() if is_arrow(batch) else batch
        rows, _ = unwrap(batch)
        if is_frame(rows):
            names = names or list(rows.columns)
            if list(rows.columns) != names:
                raise ValueError(
                    f"The batch that starts at row {position} has other columns than the first, or has them "
                    "in another order. Give every batch the same columns."
                )
        yield sampler.sample(batch, seed, first_row=position, **holding(missing))
        position += len(rows)


def sample_file(
    sampler: Metro,
    source: str | os.PathLike[str] | TableLike | Iterable[TableLike],
    output: str | os.PathLike[str],
    seed: int | None = None,
    *,
    keep: ColumnsLike = (),
    drop: ColumnsLike = (),
    text_format: TextFormat | None = None,
    shard_rows: int | None = None,
    restart: bool = False,
    progress: bool | None = None,
    distributed: bool = True,
    timeout: float = 1800.0,
    missing: Holding = "refuse",
    sheet: str | None = None,
) -> int:
    """Write the knockoffs of `source` to a file, shard by shard. Call it again to resume an interrupted run.

    A resume compares the input by checksum, and your own density or proposal by its values at some points.
    Notes, such as a skipped title or a drawn seed, go to the `torchmetro` logger at level INFO.

    Args:
        sampler: For the columns that are neither kept nor dropped.
        source: A path (delimited text, Parquet, .npy, .xlsx or PLINK's .bed), a table such as a
            memory-mapped array, or an iterable of batches with the same columns and types.
        output: Its suffix chooses the format. It appears only when it is complete.
        seed: By default that of the unfinished run, or else a fresh one.
        keep: Columns to copy. A data frame's index is kept too, unless it is an unnamed one of integers.
        drop: Columns to leave out.
        text_format: For a text file that leaves something in doubt.
        shard_rows: Rows to read, sample and write at a time. By default up to 2^23 cells, and fewer for a
            costly model.
        restart: Discard an unfinished run instead of resuming it.
        progress: Whether to show a progress bar; by default only on a terminal.
        distributed: Under torchrun or in a process group, share the rows among the ranks, which must all
            make this call. Pass False to call it on one rank alone.
        timeout: Seconds until a silent rank counts as lost. It must exceed the time of one shard, and the
            difference in the ranks' start-up.
        missing: As in `Metro.sample`.
        sheet: Of a workbook; by default the one with the most filled cells.

    Returns:
        The number of rows.

    Examples:
        >>> model = tm.GaussianChain([0.5, 0.5])
        >>> tm.sample_file(tm.Metro(model), model.sample(100, seed=0).numpy(), "knockoffs.csv", seed=1)
        100
    """
    if not isinstance(sampler, Metro):
        raise TypeError(f"sampler is a {type(sampler).__name__}. Pass a sampler, such as Metro(model).")
    path = Path(output)
    seed = None if seed is None else resolve_seed(seed)
    shard_rows = None if shard_rows is None else whole_number("`shard_rows`", shard_rows, 1)
    if not 0 < timeout < float("inf"):
        raise ValueError(f"`timeout` must be a positive number of seconds, not {timeout!r}.")
    runs: list[Run] = []

    def set_up() -> Identity:
        verbatim = is_text(path)
        opened = open_source(source, text_format, sheet)
        check_output(path, opened)
        runs.append(Run(Knockoffs(sampler, opened, keep, drop, verbatim, missing), opened, path))
        return runs[0].identity

    with joined_ranks(distributed, timeout) as ranks, explaining_full_disk(path):
        identities = ranks.each(set_up)
        identity = agreed(identities, runs[0].source, ranks)
        return runs[0].execute(ranks, identity, seed, shard_rows, restart, progress)
