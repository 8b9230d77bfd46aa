"""A year of screening the contacts of index cases, against screening none.

ETB is TB outside the lungs and larynx, and PTB is inside them. `r` is the number of infections that
a contact with PTB causes in a month.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tbcal import InputError, Model

from .inputs import discount_factor, lifetime_qalys, unit_costs

Params = Mapping[str, Any]
INDEXES = ("etb", "ptb")
LEVELS = np.array([0.0, 1.0, 2.0])  # of r, in Table I
YEAR, MONTH = 365.25, 365.25 / 12
UNITS = {"symptomatic_years_averted": "years", "deaths_averted": "deaths a year", "qalys": "QALYs"}
UNITS |= {"cost": "£ a year", "icer": "£ a QALY"}
UNITS |= dict.fromkeys(
    ("cases_prevented", "cases_from_earlier_diagnosis", "later_cases", "case_equivalents"),
    "cases a year",
)


def _drawn(p: Params, name: str) -> Any:
    """A calibrated input, with the sampling error that its unseen interval would have had."""
    return p[name] * p[f"{name}_error"]


def offspring(p: Params, index: str, r: Any) -> Any:
    """F: the cases that each case goes on to cause."""
    pulmonary = 1 - _drawn(p, f"etb_share_{index}")
    return pulmonary * p["days_ptb"] / MONTH * r * p["lifetime_risk"]


def screening(p: Params, index: str, r: Any) -> dict[str, Any]:
    """The rows of Table I. Where F reaches 1 this is an error, or NaN inside compiled code."""
    growth = offspring(p, index, r)
    if not isinstance(growth, jax.core.Tracer) and np.max(growth) >= 1:
        raise InputError(
            f"At r = {np.max(r):g}, each case among contacts of {index.upper()} causes F = "
            f"{np.max(growth):.2f} more, so later generations have no finite sum. Keep r below "
            f"{np.min(1 / offspring(p, index, 1.0)):.2f}."
        )
    cases, extrapulmonary = p[f"index_cases_{index}"], _drawn(p, f"etb_share_{index}")
    ill_contacts = cases * _drawn(p, f"active_yield_{index}")
    sooner = {k: jnp.maximum(p[f"days_{k}_passive"] - p[f"days_{k}_traced"], 0) for k in INDEXES}
    infectious_days = ill_contacts * (1 - extrapulmonary) * sooner["ptb"]
    symptomatic_years = (infectious_days + ill_contacts * extrapulmonary * sooner["etb"]) / YEAR

    courses = prevented = 0.0
    adults = p[f"adult_share_{index}"]
    for age, share in (("adult", adults), ("child", 1 - adults)):
        started = cases * p[f"latent_yield_{index}"] * share * p[f"start_{age}_{index}"]
        completed = started * p[f"complete_{age}_{index}"]
        courses += completed + (started - completed) * p["partial_course"]
        prevented += completed * p["efficacy"] * p[f"efficacy_{age}_error"] * p["lifetime_risk"]

    uninfected = infectious_days / MONTH * r * p["lifetime_risk"]
    later = (prevented + uninfected) * growth / jnp.where(growth < 1, 1 - growth, jnp.nan)
    averted = prevented + uninfected + later
    equivalents = averted + symptomatic_years / (p["days_all"] / YEAR)

    future, price = discount_factor(p["discount_rate"]), unit_costs(p["early_stoppers"])
    needless_diagnoses = ill_contacts * (1 / p["confirmed_share"] - 1)
    cost = (
        cases * p[f"contacts_{index}"] * price["screening"]
        + needless_diagnoses * price["diagnosis"]
        + courses * price["prevention"]
        - future * averted * (price["diagnosis"] + price["treatment"])
    )
    healthy, cut_short = lifetime_qalys()
    an_illness = p["disutility_untreated"] * p["days_all"] / YEAR + p["disutility_treated"] / 2
    deaths = p["fatality"] * (equivalents + (p["later_deaths_sign"] - 1) * later)
    qalys = (
        symptomatic_years * p["disutility_untreated"]
        - courses * p["disutility_prevention"] / 4
        + future * (averted * an_illness + deaths * (healthy - cut_short))
    )
    return {
        "symptomatic_years_averted": symptomatic_years,
        "cases_prevented": prevented,
        "cases_from_earlier_diagnosis": uninfected,
        "later_cases": later,
        "deaths_averted": p["fatality"] * equivalents,
        "case_equivalents": equivalents,
        "qalys": qalys,
        "cost": cost,
        "icer": cost / qalys,
    }


def threshold_r(p: Params, index: str) -> Any:
    """The r at which the ICER falls to the threshold, by bisection; zero if it starts below."""
    top = 1 / offspring(p, index, 1.0)

    def halve(_: int, ends: tuple[Any, Any]) -> tuple[Any, Any]:
        middle = sum(ends) / 2
        found = screening(p, index, middle)
        worth_it = found["cost"] <= p["threshold"] * found["qalys"]
        return jnp.where(worth_it, ends[0], middle), jnp.where(worth_it, middle, ends[1])

    return jax.lax.fori_loop(0, 45, halve, (jnp.zeros_like(top), top))[0]


def _both(p: Params, r: Any) -> dict[str, Any]:
    return {f"{k}_{name}": v for k in INDEXES for name, v in screening(p, k, r).items()}


_UNITS = {f"{k}_{name}": unit for k in INDEXES for name, unit in UNITS.items()}
# Its "times" are the levels of r.
MODEL = Model(lambda p: _both(p, LEVELS), LEVELS, units=_UNITS | {"time": "r"}, batch=1024)
AT_ANY_R = Model(
    lambda p: _both(p, p["r"]) | {f"{k}_threshold_r": threshold_r(p, k) for k in INDEXES},
    batch=1024,
)
