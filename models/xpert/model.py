"""The epidemic from 1950: as the targets see it, and on to 2032 with and without Xpert."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tbcal import Compartments, Difference, Model, Population, Run, Tally, TimeSeries, at

from .care import XPERT_BEGINS
from .economics import account
from .flows import art_wanted, flows
from .strata import ACTIVE, COMPARTMENTS, MULTIDRUG, STRATA, Params

MONTHLY = Difference(1 / 12)
START = 1950
YEARS = range(1990, XPERT_BEGINS + 1)
FUTURE = range(XPERT_BEGINS, 2033)
UNITS = {
    "tb_prevalence_per_100k": "per 100,000 adults",
    "tb_incidence_per_100k": "per 100,000 adults a year",
    "mdr_share_new": "proportion",
    "mdr_share_retreated": "proportion",
    "hiv_prevalence_pct": "%",
}
# What the status quo may do differently from 2012 on. A negative value leaves it as it was.
LATER = ("culture_new", "culture_retreated", "dst_new", "dst_retreated")


def counters(time: Any, people: Tally, moved: Tally, p: Params) -> dict[str, Any]:
    """A projection also keeps the accounts."""
    rates = {"mdr_cases": moved.sum("tb_cases", strain=MULTIDRUG)}
    return rates | (
        {}
        if "xpert" not in p
        else account(time, people, p) | {"art_places": art_wanted(time, people, p)}
    )


EPIDEMIC = Compartments(COMPARTMENTS, flows, strata=STRATA, counters=counters)


def in_1950(p: Params) -> Population:
    """Endemic, drug-sensitive TB, with no treatment and no HIV."""
    infected = {"hiv": "negative", "strain": "sensitive", "history": "new"}
    shares = {at("susceptible", hiv="negative"): 0.3, at("latent", **infected): 0.68}
    shares |= {at(state, **infected): 0.01 for state in ACTIVE}
    guess = {where: share * p["adults"](START) for where, share in shares.items()}
    return EPIDEMIC.equilibrium({**p, "closed": True}, guess, time=START, among=list(guess))


def outputs(run: Run, p: Params) -> dict[str, Any]:
    """At mid-year. Prevalence, and the share that is MDR, are of untreated disease."""
    middle = run.later(0.5)
    adults = middle.sum()

    def mdr_share(history: str) -> Any:
        everyone = middle.sum(*ACTIVE, history=history)
        return middle.sum(*ACTIVE, history=history, strain=MULTIDRUG) / jnp.maximum(everyone, 1e-30)

    return {
        "tb_prevalence_per_100k": 1e5 * middle.sum(*ACTIVE) / adults,
        "tb_incidence_per_100k": 1e5 * run.during("tb_cases") / adults,
        "mdr_share_new": mdr_share("new"),
        "mdr_share_retreated": mdr_share("retreated"),
        "hiv_prevalence_pct": 100 * (1 - middle.sum(hiv="negative") / adults),
    }


MODEL = EPIDEMIC.model(
    YEARS[:-1], in_1950, outputs, start=START, engine=MONTHLY, units=UNITS, batch=16
)

_TOTALS = (
    *("tb_cases", "mdr_cases", "tb_deaths", "deaths_with_tb", "deaths", "healthy_years", "xperts"),
    *("diagnosis", "false_positives", "treatment", "inpatient", "art", "cheaper_art", "empiric"),
)


def project(p: Params) -> dict[str, Any]:
    """Running totals and prevalence from 2012: as `base_...` under the status quo, and with Xpert.

    With `fixed_art`, the Xpert arm gets no more places on ART than the status quo fills.
    """
    now = EPIDEMIC.solve(p, in_1950(p), [XPERT_BEGINS], start=START, engine=MONTHLY).final
    scale = p["adults"](XPERT_BEGINS) / now.sum()
    later = {name: jnp.where(p[f"later_{name}"] < 0, p[name], p[f"later_{name}"]) for name in LATER}
    later["clinical_diagnosis"] = p["later_clinical_diagnosis"]
    months = XPERT_BEGINS + np.arange(12 * (len(FUTURE) - 1) + 1) / 12

    def arm(places: Any, xpert: Any) -> tuple[Any, dict[str, Any]]:
        changes = {**later, "xpert": xpert, "art_places": TimeSeries(months, places, "step")}
        run = EPIDEMIC.solve({**p, **changes}, now, months, engine=MONTHLY)
        yearly = run.at(FUTURE)
        found = {name: scale * yearly.count(name) for name in _TOTALS}
        found["adults"], found["prevalent"] = scale * yearly.sum(), scale * yearly.sum(*ACTIVE)
        found["prevalent_mdr"] = scale * yearly.sum(*ACTIVE, strain=MULTIDRUG)
        found["prevalent_xdr"] = scale * yearly.sum(*ACTIVE, strain="xdr")
        filled = jnp.diff(run.count("art_places"), append=0.0) * 12
        return jnp.where(p["fixed_art"] > 0, filled, places), found

    _, arms = jax.lax.scan(arm, jnp.full(len(months), 1e30), jnp.array([0.0, 1.0]))
    return {f"base_{k}": v[0] for k, v in arms.items()} | {k: v[1] for k, v in arms.items()}


PROJECTION = Model(project, FUTURE, batch=16)
