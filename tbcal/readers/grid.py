"""A file as rows of raw cells, whatever program and settings saved it."""

import codecs
import csv
import io
import itertools
import logging
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

from ..errors import InputError

MAX_BYTES = 20 * 2**20
MAX_ROWS = 100_000
MAX_CELLS = 5_000_000
_MAX_UNPACKED_BYTES = 10 * MAX_BYTES
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SYMBOL = re.compile("[\xa1-\xb3\xb6-\xbf\xd7\xf7\u0192\u2020\u2021\u02c6\u02dc\u2030]")
_PUNCTUATION = "\xa0\xab\xbb\u2013\u2014\u2018\u2019\u201c\u201d"
_FORMULA = re.compile(rb"[<:]f[ >]")
_RESAVE = 'Save it as "CSV UTF-8" or xlsx.'
log = logging.getLogger("tbcal")


@dataclass(frozen=True)
class Grid:
    """One way to read a file: a sheet of a workbook, or text split at one separator."""

    name: str
    separator: str  # empty for a sheet
    rows: Iterator[tuple[int, list[Any]]]  # numbered as a spreadsheet would number them


def read_bytes(path: Path) -> bytes:
    """A user's file, if it exists and is not too large."""
    if not path.exists() or path.is_dir():
        raise InputError(f"There is no file {path}.")
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise InputError(f"{path.name} is too large: the limit is {MAX_BYTES >> 20} MB.")
    return data


def read_grids(path: Path) -> list[Grid]:
    """Every way to read a file. The kind of file is told from its content."""
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return _sheets(path.name, data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path.name} is an old or password-protected workbook. {_RESAVE}")
    text = decode(path.name, data)
    if not text.strip():
        raise InputError(f"{path.name} is empty.")
    return [
        Grid(path.name, mark, _limited(path.name, _split(path.name, text, mark)))
        for mark in ",;\t|"
    ]


def decode(name: str, data: bytes) -> str:
    """Text from UTF-8, UTF-16, UTF-32 or the Western Windows code page."""
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    sample = data[:200]
    if encoding is None and sample.count(0) > len(sample) / 3:
        encoding = "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"
    if encoding is not None:
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            raise InputError(f"{name} is damaged {encoding.upper()} text. {_RESAVE}") from None
    text = data.decode("utf-8-sig", "surrogateescape")

    def western(run: re.Match[str]) -> str:
        if not re.search("[\udc80-\udcff]", run[0]):
            return run[0]
        guess = run[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")
        before, after = text[run.start() - 1 : run.start()], text[run.end() : run.end() + 1]
        # Other code pages show up as runs of accents, or as symbols in the middle of a word.
        odd = before.isalpha() and after.isalpha() and _SYMBOL.search(guess)
        if len(guess.strip(_PUNCTUATION)) > 2 or "\ufffd" in guess or odd:
            line = len(text[: run.start() + 1].splitlines())
            raise InputError(
                f"{name}, row {line}: the text's encoding is neither Unicode nor the Western "
                f"Windows code page, and the file does not say which it is. {_RESAVE}"
            )
        return guess

    if re.search("[\udc80-\udcff]", text):
        text = re.sub("[^\x00-\x7f]+", western, text)
        log.info("%s is not UTF-8, and was read as the Western Windows code page.", name)
    return text


def _split(name: str, text: str, separator: str) -> Iterator[list[Any]]:
    # Spaces after a closing quote would be an error in strict mode, which finds unclosed quotes.
    text = re.sub(f'(?<=[^"{separator}\\s]") +(?=[{separator}\r\n]|$)', "", text)
    lines = io.StringIO(text.replace("\x00", ""), newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    for number in itertools.count(1):
        try:
            yield next(reader)
        except StopIteration:
            return
        except csv.Error as error:
            if "expected after" not in str(error):
                raise InputError(
                    f"{name}, row {number}: a quotation mark is never closed, or a cell is "
                    "far too long."
                ) from None
            yield [Unreadable()]


class Unreadable:
    """Stands for a line whose quotation marks make no sense; harmless above the header."""


def _limited(name: str, rows: Iterable[Any]) -> Iterator[tuple[int, list[Any]]]:
    filled = cells = 0
    for number, row in enumerate(rows, 1):
        filled, cells = filled + any(row), cells + len(row)
        if filled > MAX_ROWS or cells > MAX_CELLS:
            raise InputError(
                f"{name} is too large: the limit is {MAX_ROWS:,} rows and {MAX_CELLS:,} cells."
            )
        yield number, row


def _sheets(name: str, data: bytes) -> list[Grid]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{name} is too large: the limit is {_MAX_UNPACKED_BYTES >> 20} MB unpacked."
                )
            calculated = any(_FORMULA.search(archive.read(part)) for part in archive.namelist())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions that do not matter here
            load = partial(openpyxl.load_workbook, read_only=True)
            values = load(io.BytesIO(data), data_only=True)
            formulas = load(io.BytesIO(data)) if calculated else None
    except InputError:
        raise
    except Exception as error:  # openpyxl raises whatever its parsers do
        raise InputError(f"{name} is damaged, or is not an xlsx workbook. {_RESAVE}") from error
    visible = [sheet for sheet in values.worksheets if sheet.sheet_state == "visible"]
    labels = [f"{name}, sheet {s.title}" if len(visible) > 1 else name for s in visible]
    return [
        Grid(label, "", _limited(label, _cells(label, sheet, formulas and formulas[sheet.title])))
        for label, sheet in zip(labels, visible, strict=True)
    ]


def _cells(name: str, values: Any, formulas: Any) -> Iterator[list[Any]]:
    def read(cell: Any, written: Any) -> Any:
        if cell.value is None:  # a formula that was never calculated stays text
            return written.value if cell.data_type != "str" else None
        if isinstance(cell.value, int | float) and _shows_percent(cell.number_format):
            return Percentage(cell.value)
        return cell.value

    values.reset_dimensions()  # some programs record the wrong size
    if formulas is not None:
        formulas.reset_dimensions()
    try:
        written = None if formulas is None else formulas.iter_rows()
        for row in values.iter_rows():
            yield list(map(read, row, row if written is None else next(written)))
    except Exception as error:
        raise InputError(f"{name} is a damaged workbook. {_RESAVE}") from error


@cache
def _shows_percent(number_format: str) -> bool:
    return "%" in re.sub(r'".*?"|\\.', "", number_format)


class Percentage(float):
    """A proportion that its spreadsheet shows with a percent sign."""
