"""A fitted country to 2050, under any mix of the interventions, with its costs and DALYs."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from tbcal import ODE, Model, Run, Tally, at, decision

from .flows import (
    ADULTS,
    CLEAN,
    FIRST_FITTED,
    HORIZON,
    INFECTED,
    START,
    Params,
    care,
    coverage,
    declared,
    screening,
    stratified,
)
from .model import ENGINE, EPIDEMIC, in_1980

FUTURE = stratified(vaccine=True)
YEARS = range(FIRST_FITTED, HORIZON + 1)
BUDGET_YEARS = 5
CASCADE = ("fell_ill", "sought_care", "diagnosed", "started", "cured", "also_notified")
_ENGINE = ODE(step=1 / 6)  # better care is faster
_LIFE_WITH_HIV = (1.0, 0.4, 0.8)  # assumed shares of the years left


def _spending(time: Any, people: Tally, moved: Tally, p: Params, false: Any) -> Any:
    """US$ a year."""
    s, steps = FUTURE, care(time, p, FUTURE)
    screens = people.sum(weights=screening(time, p, s))
    positive = screens * (1 - p["xray_specificity"]) + moved.sum("found")
    tested = p["presumptive"] * people.sum("clinical", weights=steps["seeking"])
    molecular, short = coverage(time, p, "diagnosis"), coverage(time, p, "regimen")
    patients = moved.sum("starts", "found")
    second = steps["second_line"] * moved.sum("starts", "found", strain="resistant")
    contacts = (p["household_size"] - 1) * steps["notified"] * moved.sum("starts", age=ADULTS)
    courses = coverage(time, p, "contacts") * contacts + coverage(time, p, "hiv_tpt") * people.sum(
        hiv="art"
    )
    services = {
        "xray": screens,
        "usual_test": tested * (1 - molecular),
        "first_line": patients - second + false,
        "second_line": second * (1 - short),
        "short_regimen": second * short,
        "cascade_support": patients * coverage(time, p, "cascade"),
        "preventive_course": courses,
    }
    goods = {
        "molecular_test": positive + tested * molecular,
        "vaccination": moved.sum("vaccinated"),
    }
    return sum(
        scale * p[f"cost_{name}"] * count
        for scale, counts in ((p["wages"], services), (1.0, goods))
        for name, count in counts.items()
    )


def _counters(time: Any, people: Tally, moved: Tally, p: Params) -> dict[str, Any]:
    s, steps, since = FUTURE, care(time, p, FUTURE), time - p["policy_start"]
    well = people.sum(*CLEAN, "recent", "remote", "recovered", weights=screening(time, p, s))
    false = well * (1 - p["xray_specificity"]) * (1 - p["test_specificity"]) * steps["started"]
    years = decision.annuity(
        s.by(age=p["life_left"]) * s.by(hiv=_LIFE_WITH_HIV), p["discount_rate"]
    )
    dalys = moved.sum("tb_deaths", weights=years) + p["disability"] * people.sum("clinical")
    dalys += p["treatment_disability"] * (people.sum("treated") + false / 2)
    spending = _spending(time, people, moved, p, false)
    weight = jnp.where(since >= 0, decision.discount(since, p["discount_rate"]), 0.0)
    # Of those who fall ill now, the share who would ever come to each step.
    ending = p["self_cure"] + p["tb_mortality"] * s.by(
        hiv=[1.0, p["hiv_fatality"], p["hiv_fatality"] ** 0.5]
    )
    rates = {"sought_care": steps["seeking"], "diagnosed": steps["seeking"] * steps["diagnosed"]}
    rates["started"] = rates["diagnosed"] * steps["started"]
    cascade = {
        name: moved.sum("cases", weights=rate / (rate + ending)) for name, rate in rates.items()
    }
    return {f"cascade_{name}": count for name, count in cascade.items()} | {
        "cost": weight * spending,
        "spending": spending * ((since >= 0) & (since < BUDGET_YEARS)),
        "dalys": weight * dalys,
        "false_positives": false,
        "notified": steps["notified"] * moved.sum("starts") + moved.sum("found") + false,
        "routine": steps["notified"] * moved.sum("starts"),
    }


PROGRAMME = declared(FUTURE, _counters)


def _yearly(run: Run, p: Params) -> dict[str, Any]:
    middle = run.later(0.5)
    people, ill = middle.sum(), middle.sum("subclinical", "clinical", age=ADULTS)
    return {
        "cases": run.during("cases"),
        "deaths": run.during("tb_deaths"),
        "incidence_per_100k": 1e5 * run.during("cases") / people,
        "notifications_per_100k": 1e5
        * run.during("notified").reshape(len(people), -1).sum(axis=1)
        / people,
        "survey_prevalence_per_100k": 1e5 * p["confirmable"] * ill / middle.sum(age=ADULTS),
    }


def project(p: Params) -> dict[str, Any]:
    """The switch `fork` is the year from which the interventions can act."""
    fork = int(p["fork"])
    past = EPIDEMIC.solve(
        p, in_1980(p), np.arange(FIRST_FITTED, fork + 0.1, 0.5), start=START, engine=ENGINE
    )
    people = {at(name, vaccine="no"): past.final[name] for name in (*CLEAN, *INFECTED)}
    run = PROGRAMME.solve(p, people, np.arange(fork, HORIZON + 1.1, 0.5), engine=_ENGINE)
    before, after = (
        _yearly(past.at(range(FIRST_FITTED, fork)), p),
        _yearly(run.at(range(fork, HORIZON + 1)), p),
    )
    end, year = run.at(HORIZON + 1), run.at(max(2035, fork))
    started = year.during("cascade_started") / year.during("cases")
    cured = started * year.during("cured") / (year.during("starts") + year.during("found"))
    return (
        {name: jnp.concatenate([before[name], after[name]]) for name in after}
        | {name: end.count(name) for name in ("cost", "spending", "dalys", "false_positives")}
        | {name: year.during(f"cascade_{name}") / year.during("cases") for name in CASCADE[1:4]}
        | {"cured": cured, "also_notified": cured * year.during("routine") / year.during("starts")}
    )


PROJECTION = Model(project, YEARS)
