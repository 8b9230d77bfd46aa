"""Each country's time series, from public figures."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from tbcal import InputError, Tables, TimeSeries, read_priors

TABLES = Tables("tbcal.targets.xpert")
COUNTRIES = ("Botswana", "Lesotho", "Namibia", "South Africa", "Eswatini")
_DATA_YEARS = np.arange(1990, 2012)
_ART_BEGINS = {"Botswana": 2002}  # an assumption; 2004 elsewhere
_ATTENDANCE = {
    "rate": lambda detected: -np.log1p(-detected),  # what the paper's text describes
    "printed": lambda detected: -np.expm1(-detected),
}


def unit_costs(country: str) -> dict[str, Any]:
    """The priors of a country's prices."""
    return read_priors(TABLES["costs"].query("place == @country").drop(columns="place"))


def series(country: str, attendance: str) -> dict[str, Any]:
    """Demography, HIV and the TB programme. Yearly figures stand at mid-year."""
    if attendance not in _ATTENDANCE:
        raise InputError(f"`attendance_formula` must be rate or printed, not {attendance!r}.")
    data = TABLES["series"].query("place == @country").set_index("year")
    adults, deaths = data["adults"].dropna(), data["mortality"].dropna()
    middle = (adults.to_numpy()[1:] + adults.to_numpy()[:-1]) / 2
    before_aids = deaths.loc[:1985]
    finished = data["succeeded"] + data["failed"]
    default = logistic_trend(data["defaulted"] / data["cohort"])
    detection = logistic_trend(data["case_detection_pct"] / 100)
    coverage = data["art_coverage_pct"].dropna() / 100
    begins = _ART_BEGINS.get(country, 2004)
    return {
        "adults": TimeSeries(adults.index + 0.5, adults.to_numpy()),
        "entrants": TimeSeries(
            deaths.index + 3.0, np.diff(adults) / 5 + middle * deaths.to_numpy()
        ),
        "background_mortality": TimeSeries(before_aids.index + 2.5, before_aids.to_numpy()),
        "attendance": TimeSeries(_DATA_YEARS, _ATTENDANCE[attendance](detection)),
        "default": TimeSeries(_DATA_YEARS, -2 * np.log1p(-default)),  # over a six-month course
        "success": TimeSeries(_DATA_YEARS, logistic_trend(data["succeeded"] / finished)),
        "art_coverage": TimeSeries(coverage.index + 1.0, coverage.to_numpy()),
        "art_begins": float(begins),
        **_hiv_incidence(data, adults),
    }


def logistic_trend(shares: pd.Series) -> np.ndarray:
    """A logistic regression of shares on the year, held level outside the years observed."""
    shares = shares.dropna().clip(0, 1)
    years = shares.index.to_numpy(float) - 2000

    def score(line: np.ndarray) -> list[float]:
        residuals = shares.to_numpy() - special.expit(line[0] + line[1] * years)
        return [residuals.sum(), residuals @ years]

    level, slope = optimize.root(score, [special.logit(shares.mean()), 0.0]).x
    return special.expit(level + slope * np.clip(_DATA_YEARS - 2000, years.min(), years.max()))


def _hiv_incidence(data: pd.DataFrame, adults: pd.Series) -> dict[str, Any]:
    """Infections among uninfected adults: exponential growth to 1990, and the trend of 2005-11."""
    known = data.loc[_DATA_YEARS]
    uninfected = np.interp(_DATA_YEARS, adults.index, adults) - known["people_with_hiv"]
    rates = (known["hiv_infections"] / uninfected).to_numpy()
    growth = known["hiv_infections"].iloc[0] / known["people_with_hiv"].iloc[0]
    early = rates[0] * np.exp(growth * np.arange(-14, 0))
    return {
        "hiv_incidence": TimeSeries(np.arange(1975, 2012) + 0.5, [0, *early, *rates]),
        "hiv_change": float(np.exp(np.polyfit(range(7), np.log(rates[-7:]), 1)[0])),
    }
