"""The figures of one country's decision."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from tbcal import Exhibit, plots

HEADING = "The decision"
_SHOWN = ("base", "community_screening", "closing_the_cascade", "vaccine", "everything")


def of_choice(
    place: str, runs: Any, packages: pd.DataFrame, cascade: pd.DataFrame, threshold: float
) -> Iterator[Exhibit]:
    """Incidence, the frontier and the cascade."""
    incidence = runs.outputs["incidence_per_100k"].isel(place=0).sel(time=slice(2015, None))
    bands = {name: plots.band(incidence.sel(scenario=name).to_pandas().dropna()) for name in _SHOWN}
    bands = {
        name: band if name in ("base", "everything") else band[["mean"]]
        for name, band in bands.items()
    }
    target = 0.1 * bands["base"]["mean"].iloc[0]
    figure = plots.curves(bands, "year", "incidence per 100,000", target)
    yield Exhibit(
        f"incidence_{place}",
        HEADING,
        f"{place}: incidence. The dotted line is the End TB target for 2035.",
        figure,
    )
    caption = f"{place}: every package. The best lies farthest below the threshold's line."
    yield Exhibit(f"frontier_{place}", HEADING, caption, _frontier(packages, threshold))
    yield Exhibit(
        f"cascade_{place}", HEADING, f"{place}: the care cascade in 2035.", _bars(cascade)
    )


def _frontier(packages: pd.DataFrame, threshold: float) -> Any:
    points = packages[["dalys_averted", "added_cost"]].to_numpy() / 1e6
    prices = np.append(0, np.geomspace(threshold / 1e3, threshold * 1e4, 400))
    best = points[np.unique((np.outer(prices, points[:, 0]) - points[:, 1]).argmax(axis=1))]
    ends = np.array([0, points[:, 0].max()])
    lines = {
        "Frontier": best[best[:, 0].argsort()].T,
        f"US${threshold:,.0f} a DALY": (ends, threshold * ends),
    }
    series = {name: pd.DataFrame({"mean": y}, x) for name, (x, y) in lines.items()}
    figure = plots.curves(series, "DALYs averted, millions", "added cost, US$ millions")
    axes = figure.axes[0]
    axes.plot(*points.T, ".", color="grey", ms=2, alpha=0.4, mew=0, rasterized=True, zorder=1)
    axes.plot(*points[(threshold * points[:, 0] - points[:, 1]).argmax()], "o", color="black")
    axes.set_ylim(top=1.1 * max(points[:, 1].max(), 1e-9))
    return figure


def _bars(cascade: pd.DataFrame) -> Any:
    places = np.arange(len(cascade.columns))
    series = {name: pd.DataFrame({"mean": np.nan}, places) for name in cascade.index}
    figure = plots.curves(series, "", "of 100 with symptoms")
    axes = figure.axes[0]
    for line, shift, (_, row) in zip(axes.lines, (-0.2, 0.2), cascade.iterrows(), strict=True):
        bars = axes.bar(
            places + shift, row, 0.38, color=line.get_color(), hatch="//" * (shift > 0), ec="white"
        )
        axes.bar_label(bars, fmt="%.0f", fontsize=7)
    axes.set_xticks(places, [name.replace("_", "\n") for name in cascade.columns], fontsize=7)
    axes.set_ylim(0, 110)
    return figure
