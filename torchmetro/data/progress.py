"""Progress bars that keep out of the way of short jobs and of logs."""

import sys
from typing import Any


def progress_bar(total: int, name: str, unit: str, shown: bool | None = None) -> Any:
    """Unless `shown` settles it, the bar appears after two seconds, on a terminal or in a notebook."""
    from tqdm import tqdm

    watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    hidden = not (watched if shown is None else shown)
    return tqdm(total=total, desc=name, unit=unit, disable=hidden, delay=0 if shown else 2, leave=bool(shown))
