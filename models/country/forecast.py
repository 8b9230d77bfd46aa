"""The forecast of years that were held out, scored against carrying the last trend forward."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tbcal import Analysis, Exhibit, random_numbers

TREND_YEARS = 5
HEADLINE_YEARS = 4


def score(status_quo: xr.Dataset, targets: pd.DataFrame, last: int, seed: int) -> Analysis:
    """Errors are absolute log ratios, in percent, averaged over the countries."""
    usable = targets["place"].isin(status_quo.place.values) & (targets["likelihood"] == "lognormal")
    rows = []
    for (place, output), series in targets[usable].groupby(["place", "output"], sort=False):
        rng = random_numbers(seed, "forecast", place, output)
        draws = status_quo[output].sel(place=place).to_pandas().dropna()
        found = forecasts(draws, series.set_index("time").sort_index(), last, rng)
        rows += [{"place": place, "output": output, **row} for row in found]
    if not rows:
        return Analysis(results={}, notes=[f"There is no target after {last} to score."])
    table = pd.DataFrame(rows)
    errors = {
        name: 100 * np.log(table[name] / table["observed"]).abs() for name in ("model", "trend")
    }
    scores = table[["output", "time"]].assign(
        model_error_pct=errors["model"],
        trend_error_pct=errors["trend"],
        model_closer_pct=100.0 * (errors["model"] < errors["trend"]),
        in_interval_pct=100.0 * table["observed"].between(table["lower"], table["upper"]),
    )
    end = int(min(last + HEADLINE_YEARS, table["time"].max()))
    headline = (
        scores[scores["time"] <= end].drop(columns="time").groupby("output", sort=False).mean()
    )
    results = {
        ("all", "base", f"forecast_{measure}_{output}"): value
        for output, row in headline.iterrows()
        for measure, value in row.items()
    }
    said = "; ".join(
        f"{output} {row['model_error_pct']:.1f}% against {row['trend_error_pct']:.1f}%"
        for output, row in headline.iterrows()
    )
    heading = f"The forecast from {last}"
    by_year = scores.groupby(["output", "time"], sort=False).mean().round(1)
    return Analysis(
        results=results,
        notes=[
            f"Data after {last} were held out. Mean errors in {last + 1}-{end}, of the model "
            f"against the last {TREND_YEARS} years' trend: {said}. The earlier figures were "
            "revised with hindsight, so both do better than they would have at the time."
        ],
        exhibits=[
            Exhibit(
                "forecast_score", heading, f"{last + 1}-{end} together.", headline.round(1), "fit"
            ),
            Exhibit("forecast_by_year", heading, "By year.", by_year, "fit"),
            Exhibit(
                "forecast",
                heading,
                "The first years' forecasts.",
                table[table["time"] <= end],
                "fit",
            ),
        ],
    )


def forecasts(
    draws: pd.DataFrame, series: pd.DataFrame, last: int, rng: np.random.Generator
) -> Iterator[dict[str, Any]]:
    """Both forecasts of each held-out year. `draws` has a row a draw and a column a year.

    The model's last error carries on and fades, as the likelihood says. The trend starts from the
    last figure, with the log-linear slope of the last few.
    """
    known = series.loc[last - TREND_YEARS + 1 : last]
    if len(known) < 2 or draws.empty:
        return
    year, latest = known.index[-1], known.iloc[-1]
    slope = np.polyfit(known.index - year, np.log(known["value"]), 1)[0]
    error = np.log(latest["value"] / draws[year])
    sd = np.nan_to_num(pd.to_numeric(latest["sd"], errors="coerce"))
    for time, observed in series.loc[last + 1 : draws.columns[-1], "value"].items():
        memory = latest.get("correlation", 0.0) ** (time - year)
        expected = draws[time] * np.exp(memory * error)
        fresh = sd * np.sqrt(1 - memory**2) * rng.standard_normal(len(draws))
        lower, upper = np.quantile(expected * np.exp(fresh), [0.025, 0.975])
        trend = latest["value"] * np.exp(slope * (time - year))
        found = {"model": expected.median(), "lower": lower, "upper": upper, "trend": trend}
        yield {"time": time, "observed": observed, **found}
