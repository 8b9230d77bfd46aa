"""The age model in tbcal. The variable FORM is `tuned` or `default`.

The tuned form takes fixed steps, and builds its contact matrices once a run. The default form is
a newcomer's: `ODE()`, and the matrices built inside `flows`.
"""

import os
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

import tbcal

from .. import harness
from . import model

STRATA = tbcal.Strata(age=model.AGES, area=model.AREAS)
MORTALITY = [tbcal.TimeSeries(model.YEARS, rates, "linear") for rates in model.MORTALITY.T]
BIRTHS = tbcal.TimeSeries(model.YEARS, model.BIRTHS, "linear")
SUCCESS = tbcal.TimeSeries(model.YEARS, model.SUCCESS, "linear")
INITIAL = {
    tbcal.at(state, age=age, area=area): people[i, j]
    for state, people in model.INITIAL.items()
    for i, age in enumerate(model.AGES)
    for j, area in enumerate(model.AREAS)
}


def flows(time: Any, people: tbcal.Tally, p: Any) -> Iterator[tbcal.Flow]:
    """The table's flows, then ageing, deaths and births."""
    matrices = p["contacts"] if "contacts" in p else model.contacts(jnp, p)
    shed = sum(weight * people.sum(name, keep="age") for name, weight in model.SHEDDING.items())
    usual = STRATA.by(age=model.USUAL_SIZE)
    pressure = STRATA.by(age=model.INFECTIVITY) * shed / usual
    pressure *= (usual / people.sum(keep="age")) ** p["crowding"]
    forces = {
        "infection": matrices[model.year_of(jnp, time)] @ pressure,
        "detection": model.detection(jnp, time, p["detection_midpoint"]),
        "success": SUCCESS(time),
        "failure": 1 - SUCCESS(time),
    }
    for flow in model.flows(p):
        rate = flow.rate
        if flow.by_age is not None:
            rate = rate * STRATA.by(age=flow.by_age)
        if flow.in_country is not None:
            rate = rate * STRATA.by(area=[1.0, flow.in_country])
        if flow.force:
            rate = rate * forces[flow.force]
        yield tbcal.Flow(flow.source, flow.target, rate, *filter(None, [flow.counter]))
    younger, older = tbcal.at(age=model.AGES[:-1]), tbcal.at(age=model.AGES[1:])
    yield tbcal.Flow(younger, older, STRATA.by(age=model.AGEING))
    yield tbcal.Flow(tbcal.at(age=model.AGES), None, STRATA.by(age=[m(time) for m in MORTALITY]))
    newborn = tbcal.at("naive", age=model.AGES[0])
    yield tbcal.Flow(None, newborn, BIRTHS(time) * STRATA.by(area=model.AREA_SHARES))


EPIDEMIC = tbcal.Compartments(model.STATES, flows, strata=STRATA, breaks=model.YEARS)


def _outputs(p: dict[str, Any], engine: tbcal.ODE) -> jax.Array:
    run = EPIDEMIC.solve(p, INITIAL, model.REPORTED, start=model.YEARS[0], engine=engine)
    return jnp.stack([run.sum(), run.sum(*model.ACTIVE), *map(run.count, model.COUNTERS)], -1)


def tuned(*values: jax.Array) -> jax.Array:
    """By reported year: everyone, those with active TB, and the three counters."""
    p = dict(zip(model.RANGES, values, strict=True))
    p["contacts"] = model.contacts(jnp, p)
    return _outputs(p, tbcal.ODE(step=1 / model.STEPS_A_YEAR))


def default(*values: jax.Array) -> jax.Array:
    """The same outputs."""
    return _outputs(dict(zip(model.RANGES, values, strict=True)), tbcal.ODE())


if __name__ == "__main__":
    harness.time_jax(
        {"tuned": tuned, "default": default}[os.environ.get("FORM", "tuned")],
        model.draws(),
        batch_sizes=(8, 32) if jax.default_backend() == "cpu" else (model.DRAWS,),
        gradient_modes=("reverse",),
        packages=("tb-calibration",),
        batch_gradients=True,
    )
