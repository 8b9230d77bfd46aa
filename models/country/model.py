"""A country from 1995 to its last year of data, or on to 2035."""

from functools import cache, partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from tbcal import ODE, Model, TimeSeries, at

from .flows import EPIDEMIC, Params
from .trends import FIRST_FITTED, HORIZON, START, TRENDS, continued, path

PANDEMIC = (2020, 2021)
# Inputs level off smoothly below these: a wait of two months for treatment, for example.
CEILINGS = {"detection": 6.0, "reactivation_hiv": 2.0, "hiv_overlap": 30.0}
_USUAL_YIELD, _USUAL_TURNOVER = 0.15, 0.025  # cases an infection, and per year
_FITTING = ODE(step=1 / 3)
_PROJECTING = ODE(step=1 / 6)  # better case finding is faster still
_RATES = ("incidence", "notifications", "mortality", "mortality_no_hiv")
UNITS = {
    **{f"{name}_per_100k": "per 100,000 a year" for name in _RATES},
    **dict.fromkeys(("detection", "clearance", "reactivation", "tb_mortality"), "per year"),
    "prevalence_per_100k": "per 100,000",
    "burden": "per 100,000 a year",
    "infection_risk_pct": "% a year",
    "hiv_share_pct": "%",
    "transmission": "infections a case a year",
}


def mean_risk(p: Params) -> Any:
    """The annual risk of infection that yields about `burden`.

    The data fix incidence, and hardly the risk. With incidence as the parameter, the posterior
    is nearly normal, where it would otherwise bend along the trade-off with reactivation.
    """
    incidence, past = p["burden"] / 1e5, p["past_burden"]
    remote_per_risk = past / (past * incidence / _USUAL_YIELD + _USUAL_TURNOVER + p["clearance"])
    open_share = 1 - p["immunity"] * remote_per_risk * incidence / _USUAL_YIELD
    return incidence / (p["fast_progression"] * open_share + p["reactivation"] * remote_per_risk)


def yearly_inputs(p: Params, last: int, years: np.ndarray) -> dict[str, Any]:
    """Each year's value of everything that varies, under the status quo."""
    found = {name: series[: len(years)] for name, series in p["inputs"].items()}
    for name in TRENDS:
        slopes = p[f"{name}_trend"]
        if years[-1] > last:
            prior = (p[f"{name}_drift"], p["trend_memory"], p["lasting_trend"])
            slopes = continued(slopes, p[f"{name}_shocks"], *prior)
        level = mean_risk(p) if name == "infection_risk" else p[name]
        found[name] = level * path(slopes, last, years)
    for name in ("detection", "reporting"):
        found[name] *= jnp.where(np.isin(years, PANDEMIC), p[f"pandemic_{name}"], 1.0)
    elapsed = np.minimum(years, last) - (FIRST_FITTED + last) / 2
    found["tb_mortality"] = p["tb_mortality"] * jnp.exp(p["fatality_trend"] * elapsed)
    found["reactivation_hiv"] = p["reactivation"] * p["reactivation_hiv"] * found["hiv_overlap"]
    return found | {name: found[name] / (1 + found[name] / most) for name, most in CEILINGS.items()}


def initial(first: Params, p: Params) -> dict[Any, Any]:
    """A state near balance with the first year's risk, with old infections from a heavier past."""
    past = p["past_burden"] * first["infection_risk"]
    remote = past / (past + first["turnover"] + p["clearance"])
    recent = first["infection_risk"] * (1 - p["immunity"] * remote) / p["recent_exit"]
    cases = p["recent_exit"] * p["fast_progression"] * recent + p["reactivation"] * remote
    active = cases / (first["detection"] + p["self_cure"] + p["tb_mortality"])
    shares = {"susceptible": 1 - remote, "recent": recent, "remote": remote, "active": active}
    groups = {"negative": 1 - p["first_hiv"], "untreated": p["first_hiv"]}
    return {
        at(state, hiv=group): size * share / (1 + recent + active)
        for state, share in shares.items()
        for group, size in groups.items()
    }


def rates(found: Params, p: Params, years: np.ndarray, engine: ODE) -> dict[str, Any]:
    """The outputs in each year from 2000, given the inputs in each of `years`."""
    yearly = {name: TimeSeries(years, values, "step") for name, values in found.items()}
    start = initial({name: values[0] for name, values in found.items()}, p)
    saved = np.arange(FIRST_FITTED, years[-1] + 2)
    run = EPIDEMIC.solve({**p, "yearly": yearly}, start, saved, start=START, engine=engine)
    during = run.at(saved[:-1]).during
    now = {name: values[FIRST_FITTED - START :] for name, values in found.items()}
    transmission = now.get("transmission", 0) + now["infection_risk"] / during("years_infectious")
    return {
        "incidence_per_100k": 1e5 * during("cases"),
        "mortality_per_100k": 1e5 * during("deaths"),
        "notifications_per_100k": 1e5 * now["reporting"] * now["detection"] * during("years_ill"),
        "hiv_share_pct": 100 * during("cases_hiv") / during("cases"),
        "mortality_no_hiv_per_100k": 1e5 * (during("deaths") - during("deaths_hiv")),
        "prevalence_per_100k": 1e5 * during("years_ill"),
        "transmission": transmission,
        "infection_risk_pct": 100 * transmission * during("years_infectious"),
    }


def history(last: int, engine: ODE, p: Params) -> dict[str, Any]:
    """The fitted years, in which the risk of infection is given and implies the transmission."""
    years = np.arange(START, last + 1)
    return rates(yearly_inputs(p, last, years), p, years, engine)


def project(last: int, p: Params) -> dict[str, Any]:
    """On to 2035. A programme keeps the status quo's transmission rate, and so lowers the risk."""
    years = np.arange(START, HORIZON + 1)
    found = yearly_inputs(p, last, years)
    usual = rates(found, p, years, _PROJECTING)["transmission"]
    size = jnp.clip((years - last) / p["scale_up"], 0, 1)
    averted = p["preventing"] * size * (1 - p["preventive_risk_ratio"])
    changed = {
        "infection_risk": jnp.where(years > last, 0.0, found["infection_risk"]),
        "transmission": jnp.where(years > last, jnp.pad(usual, (FIRST_FITTED - START, 0)), 0.0),
        "detection": found["detection"] * (1 + p["finding"] * size * (p["case_finding"] - 1)),
        "spared_contacts": 1 - averted * p["contact_coverage"],
        "spared_on_art": 1 - averted * p["art_preventive_coverage"],
    }
    return rates(found | changed, p, years, _PROJECTING)


@cache
def fitted_model(last: int) -> Model:
    """The model of the years up to `last`."""
    return Model(
        partial(history, last, _FITTING),
        range(FIRST_FITTED, last + 1),
        reference=partial(history, last, _FITTING.stricter()),
        units=UNITS,
        gradient="reverse",
    )


@cache
def projection(last: int) -> Model:
    """The model of a programme that begins after `last`."""
    return Model(partial(project, last), range(FIRST_FITTED, HORIZON + 1), units=UNITS)
