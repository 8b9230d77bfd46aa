"""The figures of one country's decision."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from tbcal import Estimate, Exhibit, plots

from .choices import BEST, Choice
from .flows import HORIZON

HEADING = "The decision"


def of_choice(choice: Choice, cascade: pd.DataFrame) -> Iterator[Exhibit]:
    """Incidence, each scenario's gain, the frontier and the cascade."""
    place, threshold = choice.country.place, choice.country.threshold
    incidence = choice.contest.runs.outputs["incidence_per_100k"].isel(place=0)
    incidence = incidence.sel(time=slice(2015, None))
    bands = {
        n: plots.band(incidence.sel(scenario=n).dropna("draw").to_pandas()) for n in ("base", BEST)
    }
    target = 0.1 * bands["base"]["mean"].iloc[0]
    gains = choice.value.effects.drop(columns="base")
    shown = {
        "incidence": (
            "incidence, as means and 95% intervals. The dotted line is the End TB target for 2035.",
            plots.curves(bands, "year", "incidence per 100,000 a year", target),
        ),
        "scenarios": (
            "each intervention alone, and together. Means and 95% intervals.",
            plots.intervals(dict(gains.items()), f"DALYs averted by {HORIZON}", 0),
        ),
        "frontier": (
            "every package. The best lies farthest below the threshold's line.",
            _frontier(choice.packages, threshold),
        ),
        "cascade": ("the care cascade in 2035.", _bars(cascade)),
    }
    for name, (caption, figure) in shown.items():
        yield Exhibit(
            f"{name}_{place}", HEADING, f"{choice.country.data.names[place]}: {caption}", figure
        )


def _frontier(packages: pd.DataFrame, threshold: float) -> Any:
    points = packages[["dalys_averted", "added_cost"]].to_numpy() / 1e6
    prices = np.append(0, np.geomspace(threshold / 1e3, threshold * 1e4, 400))
    best = points[np.unique((np.outer(prices, points[:, 0]) - points[:, 1]).argmax(axis=1))]
    ends = np.array([0, points[:, 0].max()])
    lines = {
        "Frontier": best[best[:, 0].argsort()].T,
        Estimate(threshold).words("US$ a DALY"): (ends, threshold * ends),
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
