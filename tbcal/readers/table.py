"""A table of cells that knows where each came from, so that every error can point at one."""

import difflib
import itertools
import math
import numbers
import os
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from ..errors import InputError
from ..storage.files import FORMULA_STARTS
from .grid import MAX_ROWS, Grid, Percentage, Unreadable, log, read_grids
from .numbers import decimal_mark, has_percent_sign, parse_number

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
_HEADER_WITHIN = 50  # rows from the top
_NOISE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1f\x7f\u200b\ufeff]")


class NoHeader(InputError):
    """A file is not the kind of table that was looked for."""


@dataclass(frozen=True)
class Schema:
    """A kind of table."""

    columns: Mapping[str, Sequence[str]]  # each with its other spellings
    required: Sequence[str]
    numeric: Sequence[str]
    least: int = 2  # known columns that make a header
    open: bool = False  # other columns are usual, and are not taken for misspellings


@dataclass(frozen=True)
class Row:
    """One row of a table. Its cells are tidy text, or numbers."""

    table: str
    number: int
    cells: Mapping[str, Any]
    separator: str = ","
    decimal_mark: str | None = None
    others: Mapping[str, Any] = field(default_factory=dict)  # cells of unknown columns, by title

    def text(self, column: str) -> str:
        """A cell as text; empty if there is none."""
        cell = self.cells.get(column, "")
        return cell if isinstance(cell, str) else f"{cell:.15g}"

    def value(self, column: str) -> float:
        """A cell as a number; NaN if it is empty."""
        cell = self.cells.get(column, "")
        if not isinstance(cell, str):
            return float(cell)
        try:
            return parse_number(cell, self.decimal_mark, self.separator)
        except ValueError as error:
            raise self.error(column, str(error)) from None

    def is_percentage(self, column: str) -> bool:
        """Whether a cell was written with a percent sign."""
        return isinstance(self.cells.get(column), Percentage) or has_percent_sign(self.text(column))

    def error(self, column: str, message: str) -> InputError:
        """An error about one cell."""
        return InputError(f"{self.table}, row {self.number}, column {column}: {message}")


def require_proportion(row: Row, column: str, number: float, reason: str) -> None:
    """Refuse a number outside 0 to 1, which is most often a percentage."""
    if number < 0 or number > 1:
        advice = f" For a percentage, write {number / 100:g} or {number:g}%."
        raise row.error(
            column, f"{reason}, between 0 and 1, not {number:g}.{advice * (1 < number <= 100)}"
        )


def keyword(text: str) -> str:
    """A word with its case, spaces and punctuation taken away."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", text).casefold()))


def fold(name: str) -> str:
    """A place's name in a form that its other spellings share."""
    return unicodedata.normalize("NFKC", name).casefold().strip().rstrip(".") or name.strip()


def read_rows(source: Source, schema: Schema) -> list[Row]:
    """The rows of a CSV, TSV or xlsx file, or of a DataFrame."""
    grid, number, header = _find_header(_grids(source), schema)
    positions = _positions(grid.name, number, header, schema)
    width = max(i for i, title in enumerate(header, 1) if title != "")
    percent = {c for c, i in positions.items() if re.search(r"[(\[]%[)\]]", str(header[i]))}
    unknown = {
        i: str(t)
        for i, t in enumerate(header)
        if t != "" and i not in positions.values() and not schema.open
    }
    rows = []
    for number, cells in _body(grid):
        if grid.separator and any(cell != "" for cell in cells[max(width, len(header)) :]):
            raise InputError(
                f"{grid.name}, row {number}: there are more cells than the header has columns. "
                f"Put quotation marks around any text or number that contains {grid.separator!r}."
            )
        found = {column: cells[i] if i < len(cells) else "" for column, i in positions.items()}
        found |= {c: _as_percentage(found[c]) for c in percent & set(schema.numeric) & set(found)}
        others = {title: cells[i] if i < len(cells) else "" for i, title in unknown.items()}
        rows.append(Row(grid.name, number, found, grid.separator, others=others))
    texts = (row.cells[c] for row in rows for c in positions.keys() & schema.numeric)
    mark = decimal_mark(text for text in texts if isinstance(text, str))
    rows = [replace(row, decimal_mark=mark) for row in rows]
    if not rows:
        raise InputError(f"{grid.name} has a header but no rows.")
    return rows[:-1] if _is_total(rows, schema) else rows


def _grids(source: Source) -> list[Grid]:
    if isinstance(source, str | os.PathLike):
        return read_grids(Path(source))
    if not isinstance(source, pd.DataFrame):
        raise InputError(f"A table must be a DataFrame or a path, not {type(source).__name__}.")
    if len(source) > MAX_ROWS:
        raise InputError(f"The table is too large: the limit is {MAX_ROWS:,} rows.")
    frame = source.reset_index() if any(source.index.names) else source
    return [
        Grid(
            "The table", "", enumerate([list(frame.columns), *frame.astype(object).values.tolist()])
        )
    ]


def tidy(cell: Any) -> Any:
    """A cell as a number, or as text without stray spaces and marks; empty if it is missing."""
    if type(cell) is str and (not cell or (cell.isascii() and cell.isalnum())):
        return cell  # most cells, and much faster
    if cell is None or cell is pd.NA or (isinstance(cell, float) and math.isnan(cell)):
        return ""
    if isinstance(cell, Unreadable) or (
        isinstance(cell, numbers.Real) and not isinstance(cell, bool)
    ):
        return cell
    text = " ".join(unicodedata.normalize("NFC", _NOISE.sub("", str(cell))).split())
    return text[1:] if text.startswith("'") and text[1:].startswith(FORMULA_STARTS) else text


def _title(cell: Any) -> str:
    return keyword(re.sub(r"[(\[].*[)\]]", "", unicodedata.normalize("NFKC", str(cell))))


def _find_header(grids: Sequence[Grid], schema: Schema) -> tuple[Grid, int, list[Any]]:
    """The grid whose top has the required columns, read up to and including that row."""
    known = {keyword(name): c for c, others in schema.columns.items() for name in (c, *others)}
    found, closest = [], set[str]()
    for grid in grids:
        try:
            for number, cells in itertools.islice(grid.rows, _HEADER_WITHIN):
                header = list(map(tidy, cells))
                columns = {known[title] for title in map(_title, header) if title in known}
                closest = max(closest, columns, key=len)
                if columns >= set(schema.required) and len(columns) >= schema.least:
                    found.append((len(columns), grid, number, header))
                    break
        except InputError:
            if not grid.separator:  # text may only have been split at the wrong mark
                raise
    name = grids[0].name.partition(", sheet ")[0] if grids else "The workbook"
    if not found:
        missing = [column for column in schema.required if column not in closest]
        lacks = f"no column {missing[0]!r}" if missing and closest else "no header"
        raise NoHeader(
            f"{name} has {lacks} in its first {_HEADER_WITHIN} rows. The header names the columns, "
            f"from: {', '.join(schema.required if schema.open else schema.columns)}"
            f"{' and others' * schema.open}."
        )
    if len(found) > 1 and not found[0][1].separator:
        sheets = " and ".join(grid.name.partition(", sheet ")[2] for _, grid, _, _ in found)
        raise InputError(f"{name} is ambiguous: the sheets {sheets} each hold a table. Keep one.")
    return max(found, key=lambda candidate: candidate[0])[1:]


def _positions(name: str, number: int, header: list[Any], schema: Schema) -> dict[str, int]:
    titles = list(map(_title, header))
    positions = {}
    for column, others in schema.columns.items():
        for spellings in ([column], others):  # a column's own name comes before any other
            places = [i for i, title in enumerate(titles) if title in map(keyword, spellings)]
            if len(places) > 1:
                raise InputError(
                    f"{name}, row {number}: the columns {header[places[0]]!r} and "
                    f"{header[places[1]]!r} both mean {column}. Delete or rename one."
                )
            if places:
                positions[column] = places[0]
                break
    absent = [column for column in schema.columns if column not in positions]
    for i, title in enumerate(titles):
        if title and i not in positions.values() and not schema.open:
            if close := difflib.get_close_matches(title, absent, n=1, cutoff=0.8):
                raise InputError(
                    f"{name}, row {number}: unknown column {header[i]!r}. "
                    f"Did you mean {close[0]!r}?"
                )
            log.info("%s: the column %r is not used.", name, header[i])
    return positions


def _body(grid: Grid) -> Iterator[tuple[int, list[Any]]]:
    """The rows below the header, without blanks, units, comments and footnotes."""
    for number, raw in grid.rows:
        cells = list(map(tidy, raw))
        filled = [str(cell) for cell in cells if cell != ""]
        if any(isinstance(cell, Unreadable) for cell in cells):
            raise InputError(f"{grid.name}, row {number}: a quotation mark is out of place.")
        if all(re.fullmatch(r"-+|[(\[]\D*[)\]]", cell) for cell in filled):
            continue
        remark = re.match(r"#|```|\*|(sources?|notes?)\s*:", filled[0], re.IGNORECASE)
        if remark and len(filled) == 1:
            log.info("%s: row %d is a remark, and was skipped.", grid.name, number)
        else:
            yield number, cells


def _as_percentage(cell: Any) -> Any:
    if isinstance(cell, str):
        return cell if not cell or has_percent_sign(cell) else f"{cell}%"
    return cell if isinstance(cell, Percentage) else Percentage(cell / 100)


def _is_total(rows: Sequence[Row], schema: Schema) -> bool:
    """Whether the last row only sums the others, under the label "Total"."""
    *others, last = rows
    words = {keyword(last.text(c)) for c in last.cells if re.search(r"[^\W\d]{2}", last.text(c))}
    if len(others) < 2 or not words or not words <= {"total", "totals", "sum"}:
        return False
    try:
        summed = math.isclose(sum(row.value("value") for row in others), last.value("value"))
    except InputError:
        return False
    if summed := summed or not all(last.text(column) for column in schema.required):
        log.info("%s: row %d holds totals, and was skipped.", last.table, last.number)
    return summed
