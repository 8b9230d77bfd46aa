"""Tables and pictures, ready for a template. Everything in them is plain text."""

import base64
import math
import numbers
import re
from dataclasses import dataclass
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from ..diagnostics.finding import figure
from .sketch import Sketch
from .style import as_svg
from .svg import sketch_svg


def number(value: Any) -> str:
    """Any value as a table shows it."""
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        return {True: "yes", False: "no"}.get(value, str(value)) if value is not None else ""
    return "" if math.isnan(value) else figure(float(value))


@dataclass(frozen=True)
class Cell:
    """A cell's text, and the number that it sorts by if it has one."""

    text: str
    order: float | None = None
    link: str = ""
    verdict: bool = False


@dataclass(frozen=True)
class Table:
    """A sortable table."""

    header: list[str]
    rows: list[list[Cell]]
    numeric: list[bool]

    @classmethod
    def of(cls, frame: pd.DataFrame, links: dict[str, str] | None = None) -> "Table":
        """A DataFrame, less its empty columns. `links` gives anchors for the first column."""
        frame = frame.loc[:, ~(frame.isna() | (frame == "")).all()]

        def cell(position: int, column: str, value: Any) -> Cell:
            is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
            order = float(value) if is_number and math.isfinite(value) else None
            text = f"{order:g}" if column == "time" and order is not None else number(value)
            link = (links or {}).get(value, "") if position == 0 else ""
            return Cell(text, order, link, column in ("verdict", "converged", "fits the data"))

        header = list(map(str, frame.columns))
        rows = [
            [cell(i, *pair) for i, pair in enumerate(zip(header, row, strict=True))]
            for row in frame.astype(object).itertuples(index=False)
        ]
        numeric = [any(row[i].order is not None for row in rows) for i in range(len(header))]
        return cls(header, rows, numeric)


@dataclass(frozen=True)
class Picture:
    """An SVG image. Inside an `img` element it can run no script and fetch nothing."""

    caption: str
    source: str
    width: int  # pixels

    @classmethod
    def of(cls, plot: Sketch | Figure | str, caption: str) -> "Picture":
        """From a sketch, a figure, or its SVG."""
        if isinstance(plot, Sketch):
            svg = sketch_svg(plot)
        else:
            svg = plot if isinstance(plot, str) else as_svg(plot)
            svg = re.sub(r'(?<= )d="[^"]+"', lambda d: re.sub(r"(\.\d\d)\d+", r"\1", d[0]), svg)
        points = re.search(r'width="([\d.]+)pt"', svg)
        source = f"data:image/svg+xml;base64,{base64.b64encode(svg.encode()).decode()}"
        return cls(caption, source, round(float(points[1]) * 4 / 3) if points else 800)
