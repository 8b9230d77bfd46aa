"""What the model takes from WHO's and UNAIDS's figures, as a value for every year."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from tbcal import Indicators

from .trends import HORIZON, START

YEARS = np.arange(START, HORIZON + 1)
ART_BEGINS = 2004  # assumed, where coverage is known only from a later year
_FASTEST_INITIATION = 1.5  # a year


def known(data: Indicators, place: str, *indicators: str, last: int) -> pd.Series:
    """The values up to `last` of the first of some indicators that has any."""
    found = (data.figures(place, name)["value"].loc[:last] for name in indicators)
    return next((values for values in found if len(values)), pd.Series(dtype=float))


def _through(values: pd.Series, times: np.ndarray) -> np.ndarray:
    """Mid-year figures at other times: constant beyond their ends, with rounding smoothed away."""
    return gaussian_filter1d(np.interp(times, values.index + 0.5, values), 1.0, mode="nearest")


def population(who: Indicators, place: str, last: int) -> np.ndarray:
    """People in each year. Beyond the data, growth goes on as in the five years at that end."""
    logs = np.log(known(who, place, "population", last=last))
    inside = np.interp(YEARS, logs.index, logs)
    for end, beyond in ((logs.iloc[:5], np.minimum), (logs.iloc[-5:], np.maximum)):
        growth = np.diff(end).sum() / max(np.ptp(end.index), 1)
        edge = logs.index[0 if beyond is np.minimum else -1]
        inside += growth * beyond(YEARS - edge, 0)
    return np.exp(inside)


def people_with_hiv(unaids: Indicators, place: str, last: int) -> pd.Series:
    """UNAIDS's count by year; empty for a country that it does not cover."""
    return known(unaids, place, "people_with_hiv", "adults_with_hiv", last=last)


def place_inputs(
    who: Indicators, unaids: Indicators, place: str, last: int, p: Mapping[str, Any]
) -> dict[str, Any]:
    """A country's fixed values. Nothing after `last` is read."""
    people = population(who, place, last)
    growth = gaussian_filter1d(np.gradient(np.log(people)), 2.0, mode="nearest")
    turnover = p["mortality"] + np.maximum(growth, 0)
    series = {"turnover": turnover, "uncured": _uncured(who, place, last, p["uncured"])}
    edges = np.append(YEARS, HORIZON + 1)
    prevalence = coverage = np.zeros(len(edges))
    if len(count := people_with_hiv(unaids, place, last)):
        prevalence = _through(count / np.interp(count.index, YEARS, people), edges)
        art = known(unaids, place, "art_coverage_pct", "adult_art_coverage_pct", last=last)
        if len(art):
            before = pd.Series({min(ART_BEGINS, art.index[0]) - 1: 0.0})
            coverage = _through(pd.concat([before, art]) / 100, edges)
    series |= _hiv_rates(prevalence, coverage, turnover, p["hiv_mortality"])
    return {"inputs": series, "first_hiv": prevalence[0]}


def _hiv_rates(
    prevalence: np.ndarray, coverage: np.ndarray, turnover: np.ndarray, mortality: float
) -> dict[str, np.ndarray]:
    """Rates of infection and of starting ART that carry each 1 January's figures to the next."""
    on_art = prevalence * coverage
    untreated = prevalence - on_art
    mean_art, mean_untreated = ((x[1:] + x[:-1]) / 2 for x in (on_art, untreated))
    starts = np.maximum(np.diff(on_art) + turnover * mean_art, 0)
    infections = np.diff(untreated) + starts + (turnover + mortality) * mean_untreated
    initiation = starts / np.maximum(mean_untreated, 1e-12)
    return {
        "hiv_incidence": np.maximum(infections, 0) / (1 - mean_art - mean_untreated),
        "art_initiation": np.minimum(initiation, _FASTEST_INITIATION),
    }


def _uncured(who: Indicators, place: str, last: int, assumed: float) -> np.ndarray:
    """Patients whose treatment failed or who were lost, among those with an outcome but death."""
    outcomes = ("success", "failed", "lost")
    table = pd.DataFrame({o: known(who, place, f"treatment_{o}_pct", last=last) for o in outcomes})
    table = table[table["success"] > 0]
    if table.empty:
        return np.full(len(YEARS), assumed)
    share = 1 - table["success"] / table.sum(axis=1)
    return gaussian_filter1d(_through(share.sort_index(), YEARS + 0.5), 2.0, mode="nearest")
