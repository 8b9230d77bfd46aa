"""The epidemic from 1992, a year at a time: to 2008 for the targets, and on to 2028."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tbcal import Compartments, Difference, Model, Multinomial, Population, Run, Tally, at

from .economics import PROGRAMME_BEGINS, account
from .flows import (
    ADULTS,
    CHILDREN,
    COMPARTMENTS,
    EXPERIENCED,
    HIV,
    NAIVE,
    WITH_HIV,
    Params,
    after,
    flows,
)

STEPS = Multinomial(1 / 26, lag=1 / 364)  # fortnights, with stays as in the authors' daily steps
YEARS = range(1992, 2009)
FUTURE = range(PROGRAMME_BEGINS, 2030)
_TREATED = ("treated_children", "treated_naive_adults", "treated_experienced_adults")
_RECURRENCES = [
    f"{cause}_complete_{when}"
    for when in ("first", "later")
    for cause in ("relapse", "reinfection")
]
UNITS = dict.fromkeys(("adults", "children"), "people") | dict.fromkeys(_TREATED, "people a year")
UNITS |= dict.fromkeys(
    (
        *("hiv_prevalence", "experienced", "tb_prevalence_naive", "tb_prevalence_experienced"),
        *("recurrences_in_first_year", "first_year_recurrences_from_reactivation"),
        "later_recurrences_from_reactivation",
    ),
    "proportion",
)


def counters(time: Any, people: Tally, moved: Tally, p: Params) -> dict[str, Any]:
    """The study of recurrence was of people without HIV. A programme also keeps accounts."""
    rates = {name: moved.sum(name, hiv="negative") for name in _RECURRENCES}
    return rates | (account(time, people, moved, p) if "follow_up" in p else {})


EPIDEMIC = Compartments(COMPARTMENTS, flows, strata=HIV, counters=counters, breaks=(2004, 2016))


def in_1992(p: Params, key: Any = None) -> Population:
    """Section S4's sampled shares. The experienced are split evenly by completion."""
    children = {state: p[f"initial_{state}_child"] for state in ("latent", "active", "recovered")}
    children["susceptible"] = 1 - sum(children.values())
    people: dict[Any, Any] = {
        f"child_{k}": share * p["initial_children"] for k, share in children.items()
    }
    hiv = {state: p[f"initial_hiv_{state}"] for state in WITH_HIV[:2]}
    for state, share in {"negative": 1 - sum(hiv.values()), **hiv}.items():
        latent, active, treated, recurrent = (
            p[f"initial_{name}_{state}"]
            for name in ("latent", "active", "experienced", "recurrent")
        )
        shares = {
            name: (1 - treated) * s
            for name, s in zip(NAIVE, (1 - latent - active, latent, active), strict=True)
        }
        for arm in ("incomplete", "complete"):
            shares[f"latent_{arm}_later"] = treated / 2 * (1 - recurrent)
            shares[f"active_{arm}_later"] = treated / 2 * recurrent
        people |= {
            at(name, hiv=state): s * share * p["initial_adults"] for name, s in shares.items()
        }
    return EPIDEMIC.population(people)


def outputs(year: Run, p: Params) -> dict[str, Any]:
    """Events during a year, and people at its middle."""
    middle = year.later(0.5)
    adults, experienced = middle.sum(*ADULTS), middle.sum(*EXPERIENCED)
    first_relapses, first_others, later_relapses, later_others = map(year.during, _RECURRENCES)
    first, later = first_relapses + first_others, later_relapses + later_others
    return {
        "adults": adults,
        "children": middle.sum(*CHILDREN),
        **{name: year.during(name) for name in _TREATED},
        "hiv_prevalence": middle.sum(hiv=WITH_HIV) / adults,
        "experienced": experienced / adults,
        "tb_prevalence_naive": middle.sum("active") / middle.sum(*NAIVE),
        "tb_prevalence_experienced": middle.sum(*after(("active",))) / experienced,
        "recurrences_in_first_year": first / jnp.maximum(first + later, 1e-9),
        "first_year_recurrences_from_reactivation": first_relapses / jnp.maximum(first, 1e-9),
        "later_recurrences_from_reactivation": later_relapses / jnp.maximum(later, 1e-9),
    }


def a_year(people: Population, year: Any, p: Params, key: Any) -> tuple[Population, dict]:
    """From the start of one year to the next."""
    run = EPIDEMIC.solve(p, people, [0, 0.5, 1], engine=STEPS, key=key, offset=year)
    return run.final, outputs(run.at(0.0), p)


# The expected flows, in the longest steps that the fastest exit allows.
TWIN = EPIDEMIC.model(YEARS, in_1992, outputs, engine=Difference(1 / 16), units=UNITS)
MODEL = Model.stepwise(in_1992, a_year, YEARS, twin=TWIN, units=UNITS, batch=32)


def _until_2019(p: Params, key: jax.Array) -> dict[str, Any]:
    """An accepted trajectory runs on. Each cell is an output of its own."""
    people = MODEL.state_after(p)
    end = EPIDEMIC.solve(
        p, people, [PROGRAMME_BEGINS], start=YEARS.stop, engine=STEPS, key=key
    ).final
    return {f"{name}.{i}": n for name in COMPARTMENTS for i, n in enumerate(jnp.ravel(end[name]))}


def _programme(p: Params, key: jax.Array) -> Mapping[str, Any]:
    """Running totals from 2019, starting from the cells that `_until_2019` gave."""
    sizes = {name: np.prod(HIV.shape) if strata else 1 for name, strata in COMPARTMENTS.items()}
    people = {
        name: jnp.stack([p[f"{name}.{i}"] for i in range(size)]) for name, size in sizes.items()
    }
    run = EPIDEMIC.solve(p, people, FUTURE, engine=STEPS, key=key)
    totals = ("tb_cases", "tb_deaths", "adult_excess_tb_deaths", "dalys", "cost", "liver_injuries")
    return {name: run.count(name) for name in totals} | {"people": run.sum()}


UNTIL_2019 = Model(_until_2019, stochastic=True, batch=32)
PROGRAMME = Model(_programme, FUTURE, stochastic=True, batch=32)
