"""Writing files: whole or not at all, never over earlier results, and with text kept as text."""

import hashlib
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike[str]
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)", re.IGNORECASE)  # reserved on Windows


@contextmanager
def atomic(path: PathLike, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` only if the block succeeds."""
    path = Path(path)
    if path.exists() and not overwrite:
        raise FileExistsError(
            f"{path} exists already. Choose another name, or pass overwrite=True."
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield temporary
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: PathLike, text: str, overwrite: bool = False) -> None:
    """Write a text file atomically, in UTF-8."""
    with atomic(path, overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


def as_csv(table: "pd.DataFrame") -> str:
    """A table as CSV, in which a spreadsheet will not take any text for a formula."""

    def guard(cell: Any) -> Any:
        if isinstance(cell, float):
            return "" if cell != cell else f"{cell:.15g}"
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(FORMULA_STARTS) else cell

    guarded = table.astype(object).map(guard).rename(columns=guard)
    return guarded.to_csv(index=False, lineterminator="\n")


def read_csv(path: PathLike) -> "pd.DataFrame":
    """A table that `as_csv` wrote. Names stay text, even `NA` and `007`."""
    import pandas as pd

    def unguard(cell: Any) -> Any:
        guarded = isinstance(cell, str) and cell[:1] == "'" and cell[1:].startswith(FORMULA_STARTS)
        return cell[1:] if guarded else cell

    names = dict.fromkeys(("place", "scenario", "quantity"), str)
    table = pd.read_csv(path, dtype=names, keep_default_na=False, na_values=[""], encoding="utf-8")
    return table.map(unguard).rename(columns=unguard)


def file_stem(name: str) -> str:
    """A file name for any text: the text itself if it is plain, else a safe form with a hash."""
    safe = re.sub(r"[^\w -]", "_", name).strip(" -").encode()[:100].decode(errors="ignore")
    if safe == name and name and not _DEVICES.fullmatch(name):
        return name
    return f"{safe}_{hashlib.sha256(name.encode()).hexdigest()[:8]}"
