"""Which source reads an input, by its kind and its first bytes."""

import json
import os
import shlex
from pathlib import Path
from typing import Any

from .layout import TextFormat, TextLayout, first_bytes
from .sources import IterableSource, MemorySource, NpySource, ParquetSource, Source, is_table

_AS_CSV = "Export the table as CSV."
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel spreadsheet. Save it as .xlsx, without a password.",
    b"\x89HDF": f"an HDF5 file. {_AS_CSV}",
    b"$FL2": f"an SPSS file. {_AS_CSV}",
    b"<stata_dta>": f"a Stata file. {_AS_CSV}",
    b"\0" * 12 + b"\xc2\xea": f"a SAS file. {_AS_CSV}",
    b"ARROW1": "a Feather file. Save the table as Parquet.",
    b"\x6c\x1b\x10": "a PLINK 2 file. Convert it with: plink2 --make-bed",
    b"##fileformat=VCF": "a VCF file. Convert it with: plink --make-bed",
}
_R_READERS = {(b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n"): "get(load({})[1])", (b"X\n\0\0",): "readRDS({})"}


def open_source(
    source: Any,
    text_format: TextFormat | None = None,
    sheet: str | None = None,
    column: str | None = None,
    option: str = "sheet",
) -> Source:
    """`column`, which the table should have, helps to choose among a workbook's sheets, as `option` does."""
    if isinstance(source, Source):
        return source
    if not isinstance(source, str | os.PathLike):
        return MemorySource(source) if is_table(source) else IterableSource(source)
    path, options = Path(source), text_format or TextFormat()
    if not path.exists() and Path(f"{path}.bed").exists():  # PLINK's users name the three files by their stem
        path = Path(f"{path}.bed")
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    if not path.is_file():
        raise ValueError(f"{path} is not a regular file. Save the table as one file, and name that.")
    magic, suffix = first_bytes(path, 16), path.suffix.lower()
    _refuse_foreign(path, magic)
    if magic.startswith(b"PK\x03\x04"):
        from .text import TextSource
        from .workbook import SheetLayout

        return TextSource(path, SheetLayout(path, options, sheet, column, option), options.decimal or ".")
    if sheet is not None:
        raise ValueError(f"`{option}` is for Excel workbooks, and {path} is not one. Leave it out.")
    if magic.startswith(b"\x93NUMPY") or suffix == ".npy":
        return NpySource(path)
    if magic.startswith(b"PAR1\x15") or suffix == ".parquet":
        return ParquetSource(path)
    if suffix == ".bed":
        from .plink import PlinkSource

        return PlinkSource(path)
    from .text import TextSource

    return TextSource(path, TextLayout(path, options), options.decimal)


def _refuse_foreign(path: Path, magic: bytes) -> None:
    for mark, what in _FOREIGN.items():
        if magic.startswith(mark):
            raise ValueError(f"{path} is {what}")
    for marks, reader in _R_READERS.items():
        if magic.startswith(marks):
            old, new = (json.dumps(str(one), ensure_ascii=False) for one in (path, path.with_suffix(".csv")))
            line = f"write.csv({reader.format(old)}, {new})"
            raise ValueError(f"{path} is an R data file. Convert it with: Rscript -e {shlex.quote(line)}")
