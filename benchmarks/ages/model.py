"""The age model as a table of flows: 10 states, 8 ages and 2 areas, from 1850 to 2035.

Every figure here is invented. The model has the size and the kinds of input of a national TB model,
and describes no real population. Rates are per year.
"""

from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

Number = Any  # a float, an array, a JAX value or a node of summer's graph

YEARS = np.arange(1850, 2036)
REPORTED = YEARS[YEARS >= 1950]
STEPS_A_YEAR = 8
DRAWS = 64

ACTIVE = ("minimal", "subclinical", "clinical", "chronic")
STATES = ("naive", "recent", "remote", "cleared", *ACTIVE, "treated", "recovered")
EDGES = np.array([0, 2, 5, 10, 15, 25, 45, 65])
AGES = tuple(map(str, EDGES))
AREAS = ("town", "country")
COUNTERS = ("cases", "notified", "tb_deaths")

RANGES = {
    "transmission": (12.0, 20.0),
    "crowding": (0.7, 1.0),
    "background_mixing": (0.01, 0.04),
    "age_spread": (4.0, 14.0),
    "family_mixing": (0.2, 1.0),
    "country_risk": (0.6, 1.0),
    "remote_risk": (0.2, 0.5),
    "cleared_risk": (0.5, 1.0),
    "progression": (0.8, 1.3),
    "reactivation": (0.001, 0.004),
    "clearance": (0.01, 0.05),
    "worsening": (1.5, 4.0),
    "symptom_onset": (1.0, 4.0),
    "regression": (0.5, 2.0),
    "self_cure": (0.2, 0.6),
    "relapse": (0.005, 0.02),
    "detection": (0.8, 3.0),
    "detection_midpoint": (1975.0, 2010.0),
    "country_detection": (0.4, 0.9),
}

# By age
AGEING = np.append(1 / np.diff(EDGES), 0.0)
PROGRESSION = np.array([1.6, 0.9, 0.3, 0.2, 0.3, 0.25, 0.25, 0.35])
STABILISATION = np.array([4.0, 4.0, 3.5, 3.5, 2.5, 2.5, 2.5, 2.5])
INFECTIVITY = np.array([0.0, 0.0, 0.1, 0.3, 1.0, 1.0, 1.0, 1.0])
USUAL_SIZE = 1e3 * np.array([10.0, 14.0, 21.0, 20.0, 36.0, 55.0, 36.0, 14.0])
# By state and by area
SHEDDING = {"subclinical": 0.4, "clinical": 1.0, "chronic": 0.7}
AREA_SHARES = np.array([0.35, 0.65])
INITIAL = {
    state: share * np.outer(USUAL_SIZE, AREA_SHARES)
    for state, share in {"naive": 0.6, "remote": 0.397, "clinical": 0.003}.items()
}

# By year. The first three are read along straight lines; a year's contacts hold all year.
_MODERN = 1 / (1 + np.exp((1975 - YEARS) / 18))
_THEN = np.array([0.09, 0.02, 0.006, 0.004, 0.007, 0.011, 0.025, 0.12])
_NOW = np.array([0.012, 0.002, 0.0006, 0.0005, 0.0012, 0.003, 0.011, 0.07])
MORTALITY = _THEN + np.outer(_MODERN, _NOW - _THEN)
BIRTHS = 6000 + 3000 * _MODERN
SUCCESS = 0.45 + 0.43 * _MODERN
_MIDDLES = (EDGES + np.append(EDGES[1:], 85)) / 2
GAPS = np.abs(_MIDDLES[:, None] - _MIDDLES)
SHARES = np.diff(EDGES, append=85) * np.exp(np.outer(0.014 * _MODERN - 0.03, _MIDDLES))
SHARES /= SHARES.sum(1, keepdims=True)
FAMILY = np.exp(-0.5 * ((GAPS - (25 + 5 * _MODERN)[:, None, None]) / 7) ** 2) / 17.5
SQUARINGS = 6
DETECTION_SLOPE = 0.2


def draws() -> np.ndarray:
    """A row for each of `RANGES`, and a column for each draw."""
    low, high = np.transpose(list(RANGES.values()))
    return np.random.default_rng(2035).uniform(low, high, (DRAWS, len(RANGES))).T.copy()


def contacts(xp: ModuleType, p: Mapping[str, Number]) -> Number:
    """By year, age infected and age infecting. Each year's matrix has spectral radius one."""
    peers = xp.exp(-GAPS / p["age_spread"]) / p["age_spread"]
    matrix = (p["background_mixing"] + peers + p["family_mixing"] * FAMILY) * SHARES[:, None, :]
    power = matrix
    for _ in range(SQUARINGS):
        power = power @ power
        power = power / power.sum((1, 2), keepdims=True)
    return matrix / (matrix @ power).sum((1, 2), keepdims=True)


def year_of(xp: ModuleType, time: Number) -> Number:
    """The row of `contacts`."""
    return xp.clip(xp.floor(time - YEARS[0]).astype(int), 0, len(YEARS) - 1)


def detection(xp: ModuleType, time: Number, midpoint: Number) -> Number:
    """Case finding, as a share of its final rate."""
    return 1 / (1 + xp.exp(DETECTION_SLOPE * (midpoint - time)))


class Flow(NamedTuple):
    """People move at `rate`, times each of the factors that is given."""

    source: str
    target: str | None  # None for deaths
    rate: Number
    force: str | None = None  # infection, detection, success or failure: these change with time
    by_age: np.ndarray | None = None
    in_country: Number | None = None
    counter: str | None = None


def flows(p: Mapping[str, Number]) -> Iterator[Flow]:
    """Every flow but births, ageing and deaths from other causes."""
    risks = {"naive": 1.0, "remote": p["remote_risk"]}
    for source, risk in (
        risks | dict.fromkeys(("cleared", "recovered"), p["cleared_risk"])
    ).items():
        rate = p["transmission"] * risk
        yield Flow(source, "recent", rate, "infection", in_country=p["country_risk"])
    yield Flow("recent", "remote", 1.0, by_age=STABILISATION)
    yield Flow("recent", "minimal", p["progression"], by_age=PROGRESSION, counter="cases")
    yield Flow("remote", "minimal", p["reactivation"], counter="cases")
    yield Flow("remote", "cleared", p["clearance"])
    yield Flow("recovered", "subclinical", p["relapse"], counter="cases")
    yield Flow("minimal", "recovered", p["self_cure"])
    yield Flow("minimal", "subclinical", p["worsening"])
    yield Flow("subclinical", "minimal", p["regression"])
    yield Flow("subclinical", "clinical", p["symptom_onset"])
    yield Flow("clinical", "subclinical", p["regression"])
    yield Flow("clinical", "chronic", 0.15)
    yield Flow("chronic", "recovered", p["self_cure"])
    for source, fatality in {"clinical": 0.4, "chronic": 0.25, "treated": 0.08}.items():
        yield Flow(source, None, fatality, counter="tb_deaths")
    for source, seen in {"subclinical": 0.1, "clinical": 1.0, "chronic": 1.0}.items():
        rate, reach = seen * p["detection"], p["country_detection"]
        yield Flow(source, "treated", rate, "detection", in_country=reach, counter="notified")
    yield Flow("treated", "recovered", 2.0, "success")
    yield Flow("treated", "minimal", 1.5, "failure")
    yield Flow("treated", "chronic", 0.5, "failure")
