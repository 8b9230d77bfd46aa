"""A declaration's flows in words."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from .flows import Route
from .frames import Frame
from .labels import text
from .layout import Layout

COLUMNS = ["from", "to", "among", "into", "name", "at"]


def flow_table(routes: Sequence[Route], layout: Layout) -> pd.DataFrame:
    """A row a route: its ends, the strata that it takes and gives, its counters and its times."""

    def words(frame: Frame, usual: Frame) -> str:
        strata = zip(layout.strata.labels.items(), frame, usual, strict=True)
        return "; ".join(
            f"{name} {', '.join(text(labels[i]) for i in own)}"
            for (name, labels), own, other in strata
            if own and own != other
        )

    rows: list[Any] = []
    for before, route in zip([None, *routes], routes, strict=False):
        if before and route.pooled:
            route = replace(route, source=before.source, source_frame=before.source_frame)
            rows.pop()
        start = layout.frames.get(route.source or "", route.source_frame)
        whole = layout.frames.get(route.target or "", route.target_frame)
        kept = tuple(own or every for own, every in zip(route.source_frame, whole, strict=True))
        among, into = words(route.source_frame, start), words(route.target_frame, kept)
        moments = ", ".join(map(text, route.moments))
        rows.append(
            (route.source or "", route.target or "", among, into, ", ".join(route.names), moments)
        )
    return pd.DataFrame(rows, columns=COLUMNS)
