"""Inputs that change with time: a level, and a slope on the log scale for every four years."""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

START, FIRST_FITTED, HORIZON = 1995, 2000, 2035
TRENDS = ("infection_risk", "detection", "reporting", "hiv_overlap")
PERIOD = 4


def knots(last: int) -> np.ndarray:
    """The ends of the fitted periods, counted back from the last year. The first is the longest."""
    return np.array([START, *np.arange(last + 1, FIRST_FITTED + 1, -PERIOD)[::-1]])


def periods_ahead(last: int) -> int:
    """How many more periods a projection needs."""
    return -(-(HORIZON - last) // PERIOD)


def _correlations(count: int, memory: Any, lasting: Any) -> Any:
    """A slope is the country's lasting trend, plus a departure that fades."""
    lags = np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
    return lasting + (1 - lasting) * memory**lags


@cache  # the same object, so that all places share one compilation
def slopes_prior(count: int, drift: float, memory: float, lasting: float) -> dist.Distribution:
    """The prior of the fitted periods' slopes."""
    covariance = drift**2 * _correlations(count, memory, lasting)
    return dist.MultivariateNormal(np.zeros(count), covariance)


def continued(slopes: Any, shocks: Any, drift: Any, memory: Any, lasting: Any) -> Any:
    """Fitted slopes, followed by later ones that the same prior makes of standard `shocks`."""
    count = len(slopes)
    factor = drift * jnp.linalg.cholesky(_correlations(count + len(shocks), memory, lasting))
    past = jnp.linalg.inv(factor[:count, :count]) @ slopes
    return jnp.concatenate([slopes, factor[count:] @ jnp.concatenate([past, shocks])])


def path(slopes: Any, last: int, years: np.ndarray) -> Any:
    """A multiplier in the middle of each year, whose geometric mean over the fitted years is 1."""
    ends = np.append(knots(last), last + 1 + PERIOD * np.arange(1, periods_ahead(last) + 1))
    ends = ends[: len(slopes) + 1]

    def elapsed(years: np.ndarray) -> np.ndarray:
        return np.clip(years[:, None] + 0.5 - ends[:-1], 0, np.diff(ends))

    centre = elapsed(np.arange(FIRST_FITTED, last + 1)).mean(axis=0)
    return jnp.exp((elapsed(years) - centre) @ slopes)
