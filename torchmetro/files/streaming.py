"""Knockoffs for tables that do not fit in memory."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ..data.atomic import check_destination, explaining_full_disk
from ..data.checks import whole_number
from ..data.noise import resolve_seed
from ..data.tables import is_frame
from ..sampler import Metro
from .columns import ColumnOption, Knockoffs
from .formats import open_source
from .identity import Identity, agreed
from .layout import TextFormat
from .outputs import is_text
from .ranks import joined_ranks
from .run import Run
from .sources import is_arrow, is_table


def sample_batches(sampler: Metro, batches: Iterable[Any], seed: int | None = None) -> Iterator[Any]:
    """Yield each batch's knockoffs. Together they equal `sampler.sample` of all the rows with this seed.

    A batch is a tensor, an array or a data frame, and the same kind comes back. Arrow batches come back as
    data frames.
    """
    if is_table(batches) or isinstance(batches, str | os.PathLike):
        raise TypeError(
            "batches must be an iterable of tables. Use sampler.sample for a table, sample_file for a file."
        )
    return _each_batch(sampler, iter(batches), resolve_seed(seed))


def _each_batch(sampler: Metro, batches: Iterator[Any], seed: int) -> Iterator[Any]:
    position, names = 0, None
    for batch in batches:
        batch = batch.to_pandas() if is_arrow(batch) else batch
        if is_frame(batch):
            names = names or list(batch.columns)
            if list(batch.columns) != names:
                raise ValueError(
                    f"The batch that starts at row {position} has other columns than the first, or has them "
                    "in another order. Give every batch the same columns."
                )
        knockoffs = sampler.sample(batch, seed, first_row=position)
        position += len(knockoffs)
        yield knockoffs


def sample_file(
    sampler: Metro,
    source: Any,
    output: str | os.PathLike[str],
    seed: int | None = None,
    *,
    keep: ColumnOption = (),
    drop: ColumnOption = (),
    text_format: TextFormat | None = None,
    shard_rows: int | None = None,
    restart: bool = False,
    progress: bool | None = None,
    distributed: bool = True,
    timeout: float = 1800.0,
) -> int:
    """Write the knockoffs of `source` to `output`, shard by shard, and return the number of rows.

    `source` is a path (delimited text, Parquet or .npy), a table such as a memory-mapped array, or an
    iterable of batches. The output's name chooses its format, and it appears only when it is complete.
    Calling again after an interruption resumes from the finished shards, unless `restart` is true.
    Columns in `keep` are copied and those in `drop` left out.

    Under torchrun or in a process group every rank must make this call, and the ranks share the rows, unless
    `distributed` is false. A rank that is silent for `timeout` seconds counts as lost.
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
        opened = open_source(source, text_format)
        check_destination(path, opened.path)
        runs.append(Run(Knockoffs(sampler, opened, keep, drop, verbatim), opened, path))
        return runs[0].identity

    with joined_ranks(distributed, timeout) as ranks, explaining_full_disk(path):
        identities = ranks.each(set_up)
        identity = agreed(identities, runs[0].source, ranks)
        return runs[0].execute(ranks, identity, seed, shard_rows, restart, progress)
