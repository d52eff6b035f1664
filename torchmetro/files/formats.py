"""Which source reads an input, by its kind and its first bytes."""

import os
from pathlib import Path
from typing import Any

from .layout import TextFormat
from .sources import IterableSource, MemorySource, NpySource, ParquetSource, Source, is_table

_FOREIGN = {b"PK\x03\x04": "a spreadsheet or a zip archive", b"\xd0\xcf\x11\xe0": "a spreadsheet"}


def open_source(source: Any, text_format: TextFormat | None = None) -> Source:
    if not isinstance(source, str | os.PathLike):
        return MemorySource(source) if is_table(source) else IterableSource(source)
    path = Path(source)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    if not path.is_file():
        raise ValueError(f"{path} is not a regular file. Save the table as one file, and name that.")
    with open(path, "rb") as stream:
        magic = stream.read(6)
    if magic == b"\x93NUMPY" or path.suffix.lower() == ".npy":
        return NpySource(path)
    if magic.startswith(b"PAR1\x15") or path.suffix.lower() == ".parquet":
        return ParquetSource(path)
    if magic[:4] in _FOREIGN:
        raise ValueError(f"{path} is {_FOREIGN[magic[:4]]}. Save the table as CSV, Parquet or .npy.")
    from .text import TextSource

    return TextSource(path, text_format or TextFormat())
