"""Discounting, QALYs and DALYs. Each works on numbers or arrays, and inside a model."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from ..errors import InputError


def discount(years_ahead: Any, rate: Any) -> Any:
    """The present value of 1 received `years_ahead` from now, at a yearly `rate` such as 0.03."""
    _check(rate)
    return (1 + rate) ** (-1.0 * years_ahead)


def annuity(years: Any, rate: Any) -> Any:
    """The present value of 1 a year, received steadily over the next `years`."""
    _check(rate)
    force = jnp.log1p(jnp.where(rate == 0, 1.0, rate))
    return jnp.where(rate == 0, years, -jnp.expm1(-force * years) / force)


def qalys(years: Mapping[str, Any], utilities: Mapping[str, Any]) -> Any:
    """Quality-adjusted life years: the years spent in each state, times its utility."""
    if missing := years.keys() - utilities.keys():
        raise InputError(f"The state {min(missing)!r} has years, but no weight.")
    return sum(years[state] * utilities[state] for state in years)


def dalys(
    years: Mapping[str, Any],
    disability: Mapping[str, Any],
    deaths: Any = 0.0,
    life_expectancy: Any = 0.0,
    rate: Any = 0.0,
) -> Any:
    """Years lived with disability, plus the years that deaths cut off.

    Those lost years are discounted at `rate` to the time of death.
    """
    return qalys(years, disability) + deaths * annuity(life_expectancy, rate)


def _check(rate: Any) -> None:
    if isinstance(rate, int | float) and not 0 <= rate < 1:
        raise InputError(f"A discount rate is a proportion, such as 0.03 for 3%, not {rate:g}.")
