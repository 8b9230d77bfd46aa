"""Another program as a model: it reads parameters from one file, and writes outputs to another."""

import csv
import json
import math
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, unknown
from .processes import ending
from .worker import KILLED, Failed

_PARAMETERS, _OUTPUTS = "{parameters}", "{outputs}"
_MISSING = ("na", "nan", "null")


class Command:
    """A function for `Model(..., external=True)` that runs a program, with no shell.

    Args:
        words: the program and its arguments, in which `{parameters}` and `{outputs}` stand for the
            two files: `["Rscript", "model.R", "{parameters}", "{outputs}"]`.
        format: of both files, `"csv"` or `"json"`.
        files: any that it reads besides those in `words`, so that an edit to one is noticed.
    """

    def __init__(
        self,
        words: Sequence[str | os.PathLike],
        *,
        format: str = "csv",
        files: Sequence[str | os.PathLike] = (),
    ) -> None:
        if isinstance(words, str | os.PathLike) or not words:
            raise InputError(
                'Give a command as a list of words, such as ["Rscript", "model.R", '
                '"{parameters}", "{outputs}"]. No shell reads it.'
            )
        if format not in ("csv", "json"):
            raise unknown("format", format, ["csv", "json"])
        self.words, self.format = [str(word) for word in words], format
        for name in (_PARAMETERS, _OUTPUTS):
            if not any(name in word for word in self.words):
                raise InputError(
                    f"The command has no {name}, so the program cannot find that file."
                )
        if shutil.which(self.words[0]) is None:
            raise InputError(
                f"There is no program {self.words[0]!r}. Install it, or give its path."
            )
        given = [str(each) for each in ([files] if isinstance(files, str | os.PathLike) else files)]
        for path in given:
            if not os.path.isfile(path):
                raise InputError(f"There is no file {path}, which is in the command's `files`.")
        self.files = [*filter(os.path.isfile, self.words), *given]

    def __call__(self, params: Mapping[str, Any], seed: int | None = None) -> dict[str, Any]:
        """One run. A stochastic model's seed is among the parameters, as `seed`."""
        values = {**params, **({} if seed is None else {"seed": seed})}
        for path in self.files:  # to count as the model's
            Path(path).open("rb").close()
        with tempfile.TemporaryDirectory(prefix="tbcal-", ignore_cleanup_errors=True) as folder:
            given, found = (Path(folder, f"{x}.{self.format}") for x in ("parameters", "outputs"))
            _write(given, values)
            words = [
                w.replace(_PARAMETERS, str(given)).replace(_OUTPUTS, str(found)) for w in self.words
            ]
            done = subprocess.run(words, stdin=subprocess.DEVNULL, capture_output=True, check=False)
            name = Path(self.words[0]).name
            if done.returncode or not found.is_file():
                said = " ".join((done.stderr or done.stdout).decode(errors="replace").split())
                how = ending(done.returncode) if done.returncode else "wrote no file of outputs"
                kind = KILLED if done.returncode < 0 else how
                raise Failed(f"{name} {how}{': ' * bool(said)}{said[-600:].rstrip('.')}.", kind)
            try:
                return _read(found)
            except (ValueError, TypeError, AttributeError, csv.Error) as error:
                raise Failed(f"The outputs of {name} cannot be read: {error}.", "outputs") from None


def _write(path: Path, values: Mapping[str, Any]) -> None:
    def plain(value: Any) -> Any:
        if hasattr(value, "times"):
            return {"times": list(value.times), "values": np.asarray(value.values).tolist()}
        return np.asarray(value).tolist()

    with path.open("w", encoding="utf-8", newline="") as file:
        if path.suffix == ".json":
            json.dump(values, file, default=plain)
        else:
            rows = (row for name, value in values.items() for row in _rows(name, value))
            csv.writer(file, lineterminator="\n").writerows(
                [("name", "value", "time", "text"), *rows]
            )


def _rows(name: str, value: Any, time: Any = "") -> Iterator[tuple[Any, ...]]:
    """Text has a column of its own, so that every `value` is a number."""
    if value is None or isinstance(value, str):
        yield name, "", time, value
    elif isinstance(value, Mapping):
        for key, each in value.items():
            yield from _rows(f"{name}.{key}", each, time)
    elif hasattr(value, "times"):
        for moment, each in zip(value.times, np.asarray(value.values), strict=True):
            yield from _rows(name, each, moment)
    else:
        for index, each in np.ndenumerate(np.asarray(value, float)):
            number = int(each) if each.is_integer() and abs(each) < 2**53 else float(each)
            yield f"{name}{list(index) or ''}", number, time, ""


def _read(path: Path) -> dict[str, Any]:
    """A column an output. One with a single figure among empty cells is a scalar."""
    text = path.read_text(encoding="utf-8-sig")
    if path.suffix == ".json":
        return {name: np.array(value, float) for name, value in json.loads(text).items()}
    header, *rows = [row for row in csv.reader(text.splitlines()) if row] or [[]]
    header = [name.strip() for name in header]
    if not rows or len(set(header)) < len(header) or any(len(row) != len(header) for row in rows):
        raise ValueError("it needs a header of distinct names, and rows of that length")
    found = {}
    for name, *cells in zip(header, *rows, strict=True):
        filled = [cell for cell in cells if cell.strip()]
        try:
            numbers = [
                math.nan if cell.strip().casefold() in ("", *_MISSING) else float(cell)
                for cell in (filled if len(filled) == 1 else cells)
            ]
        except ValueError as error:
            raise ValueError(f"in the column {name!r}, {error}") from None
        if name:  # R's row numbers have none
            found[name] = numbers[0] if len(numbers) == 1 else numbers
    return found
