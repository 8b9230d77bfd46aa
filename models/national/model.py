"""A country from 1980 to its last data, read as the targets read it."""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np

from tbcal import ODE, Model, Run, Tally, at

from .flows import (
    ADULTS,
    FASTEST_DETECTION,
    FIRST_FITTED,
    START,
    Params,
    care,
    declared,
    stratified,
    surfacing,
    transmission,
)

PAST = stratified(vaccine=False)
ENGINE = ODE(step=0.25)
WITH_HIV = ("untreated", "art")
_MIDDLE_AGES = np.array([2.5, 10, 25, 45, 65])
UNITS = dict.fromkeys(
    ("notifications_per_100k", "incidence_per_100k", "mortality_no_hiv_per_100k"),
    "per 100,000 a year",
)
UNITS |= dict.fromkeys(
    (
        "notified_share_pct",
        "notified_hiv_pct",
        "hiv_share_pct",
        "rr_new_pct",
        "survey_no_symptoms_pct",
    ),
    "%",
)
UNITS |= {"survey_prevalence_per_100k": "per 100,000 adults", "survey_mdr_new_pct": "%"}


def _counters(time: Any, people: Tally, moved: Tally, p: Params) -> dict[str, Any]:
    notified = care(time, p, PAST)["notified"]
    return {
        "notified": notified * moved.sum("starts", keep="age"),
        "notified_hiv": notified * moved.sum("starts", hiv=WITH_HIV),
        "cases_hiv": moved.sum("cases", hiv=WITH_HIV),
        "deaths_no_hiv": moved.sum("tb_deaths", hiv="negative"),
        "new_resistant": moved.sum("new", strain="resistant"),
    }


EPIDEMIC = declared(PAST, _counters)


def in_1980(p: Params) -> dict[Any, Any]:
    """Roughly as a steady `start_risk` would leave people, twenty years before any target."""
    risk, ever = p["start_risk"], -jnp.expm1(-p["start_risk"] * _MIDDLE_AGES)
    onset, _ = surfacing(p)
    clinical = 1 / (FASTEST_DETECTION * p["detection"] + p["self_cure"] + p["tb_mortality"])
    infectious = risk / (transmission(p) * jnp.exp(p["secular_trend"] * (2010 - START)))
    adult = np.arange(5) >= 2
    cases = infectious / (clinical + p["subclinical_infectiousness"] / onset)
    cases = adult * cases * p["people"].sum() / (adult * p["people"]).sum()
    living = ever / (1 + p["clearance"] * _MIDDLE_AGES / 2)
    shares = {
        "uninfected": 1 - ever,
        "cleared": ever - living,
        "recent": risk * (1 - ever + p["reinfection"] * ever) / p["stabilisation"],
        "remote": living,
        "subclinical": cases / onset,
        "clinical": cases * clinical,
    }
    people = p["people"] / sum(shares.values())
    return {
        at(
            name,
            hiv="negative",
            **({} if name in ("uninfected", "cleared") else {"strain": "susceptible"}),
        ): PAST.by(age=people * share)
        for name, share in shares.items()
    }


def outputs(run: Run, p: Params) -> dict[str, Any]:
    """Events during each year, and a survey at its middle."""
    middle, by_age = run.later(0.5), run.during("notified")
    per_100k, notified = 1e5 / middle.sum(), by_age.sum(axis=(1, 2, 3, 4))
    ill = middle.sum("subclinical", "clinical", age=ADULTS)
    resistant = 100 * run.during("new_resistant") / run.during("new")
    return {
        "notifications_per_100k": per_100k * notified,
        "notified_share_pct": 100 * by_age / notified[:, None, None, None, None],
        "notified_hiv_pct": 100 * run.during("notified_hiv") / notified,
        "survey_prevalence_per_100k": 1e5 * p["confirmable"] * ill / middle.sum(age=ADULTS),
        "survey_no_symptoms_pct": 100 * middle.sum("subclinical", age=ADULTS) / ill,
        "survey_mdr_new_pct": resistant,
        "rr_new_pct": resistant,
        "incidence_per_100k": per_100k * run.during("cases"),
        "hiv_share_pct": 100 * run.during("cases_hiv") / run.during("cases"),
        "mortality_no_hiv_per_100k": per_100k * run.during("deaths_no_hiv"),
    }


@cache
def history(last: int) -> Model:
    """To the end of the year `last`."""
    years = range(FIRST_FITTED, last + 1)
    return EPIDEMIC.model(years, in_1980, outputs, start=START, engine=ENGINE, units=UNITS)
