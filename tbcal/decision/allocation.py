"""A budget shared among places, each of which gets a whole programme or none.

`costs` is always a DataFrame with a row a draw and a column a place.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..errors import InputError


def fill_budget(costs: pd.DataFrame, budget: float) -> pd.DataFrame:
    """In each draw, go through the places in order and enrol each one that still fits."""
    _check(costs, budget)
    left, enrolled = np.full(len(costs), float(budget)), {}
    for place, cost in costs.items():
        enrolled[place] = cost <= left
        left = left - np.where(enrolled[place], cost, 0)
    return pd.DataFrame(enrolled)


def budget_risk(costs: pd.DataFrame, budget: float) -> pd.Series:
    """For each place, the chance that it and all before it together exceed the budget."""
    _check(costs, budget)
    return (costs.cumsum(axis=1) > budget).mean()


def best_allocation(
    costs: pd.DataFrame, benefits: pd.Series, budget: float, risk: float = 0.1
) -> list[str]:
    """The places of most total benefit whose chance of exceeding the budget is at most `risk`.

    Places are added greedily in three orders, and then exchanged two for two while that gains.
    The result always meets the risk on these draws, but is not proven to be the very best.
    """
    _check(costs, budget)
    if not 0 <= risk < 1:
        raise InputError(f"`risk` is a probability below 1, such as 0.1, not {risk}.")
    if set(benefits.index) != set(costs.columns) or not np.isfinite(benefits).all():
        raise InputError("`benefits` must have a number for each place that has costs.")
    spend, gain = costs.to_numpy(float), benefits[costs.columns].to_numpy(float)

    def affordable(chosen: np.ndarray) -> bool:
        return bool(np.mean(spend @ chosen > budget) <= risk)

    def grown(order: np.ndarray) -> np.ndarray:
        chosen = np.zeros(len(gain))
        for place in order[gain[order] > 0]:
            chosen[place] = 1
            chosen[place] = affordable(chosen)
        while (better := next(filter(affordable, _improvements(chosen, gain)), None)) is not None:
            chosen = better
        return chosen

    value = gain / np.maximum(spend.mean(axis=0), 1e-300)
    best = max(
        map(grown, (np.arange(len(gain)), np.argsort(-value), np.argsort(-gain))), key=gain.dot
    )
    return list(costs.columns[best > 0])


def _improvements(chosen: np.ndarray, gain: np.ndarray) -> Iterator[np.ndarray]:
    """Nearby choices of more benefit."""
    most = 2 if len(chosen) <= 40 else 1

    def groups(members: np.ndarray) -> tuple[list[list], np.ndarray]:
        sizes, places = range(most + 1), np.flatnonzero(members).tolist()
        every = [list(group) for n in sizes for group in itertools.combinations(places, n)]
        return every, np.array([sum(gains[place] for place in group) for group in every])

    gains = gain.tolist()
    (dropped, lost), (added, won) = groups(chosen > 0), groups(chosen == 0)
    for out, into in np.argwhere(won > lost[:, None] + 1e-12 * np.abs(gain).sum()):
        changed = chosen.copy()
        changed[dropped[out]], changed[added[into]] = 0, 1
        yield changed


def _check(costs: pd.DataFrame, budget: float) -> None:
    if costs.empty or not np.all(np.isfinite(costs) & (costs >= 0)) or not budget >= 0:
        raise InputError("The budget, and every place's cost in every draw, must be zero or more.")
