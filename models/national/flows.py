"""The equations: TB by age, HIV and resistance, with care and the interventions."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tbcal import Compartments, Contacts, Flow, Strata, Tally, TimeSeries, ages, at, scale_up

Params = Mapping[str, Any]
START, FIRST_FITTED, HORIZON = 1980, 2000, 2050
AGES = ages([0, 5, 15, 35, 55])
ADULTS = AGES[2:]
HIV = ("negative", "untreated", "art")
CLEAN = ("uninfected", "cleared")
INFECTED = ("recent", "remote", "subclinical", "clinical", "treated", "recovered")
KNOTS = 7  # of detection and reporting over the fitted years
FASTEST_DETECTION, FASTEST_ONSET, TREATMENT = 4.0, 6.0, 2.0  # a year
LEVERS = ("screening", "diagnosis", "cascade", "contacts", "hiv_tpt", "regimen", "vaccine")
_LATE_YEARS = 20  # of reactivation that count towards `spread`
_CAMPAIGN = 5  # years of mass vaccination


def stratified(vaccine: bool) -> Strata:
    """The past has no vaccine, and so half the cells."""
    return Strata(
        age=AGES, hiv=HIV, strain=("susceptible", "resistant"), vaccine=("no", "yes")[: 1 + vaccine]
    )


def _by_hiv(s: Strata, untreated: Any, art: Any = None) -> Any:
    return s.by(hiv=[1.0, untreated, jnp.sqrt(untreated) if art is None else art])


def _drifting(time: Any, p: Params, name: str) -> Any:
    """On the logit scale: a random walk about its mean, constant outside the fitted years."""
    walk = jnp.cumsum(jnp.append(0.0, p[f"{name}_steps"])) * p[f"{name}_drift"]
    values = jax.scipy.special.logit(p[name]) + walk - walk.mean()
    return TimeSeries(np.linspace(FIRST_FITTED, int(p["last"]) + 1, KNOTS), values)(time)


def coverage(time: Any, p: Params, lever: str) -> Any:
    """An intervention's present coverage. `use_LEVER` is the share of it that a scenario buys."""
    if f"use_{lever}" not in p:
        return 0.0
    bought, begin = p[f"use_{lever}"] * p[f"{lever}_coverage"], p["policy_start"]
    if lever == "screening":
        return jnp.where((time >= begin) & (time < begin + p["screening_years"]), bought, 0.0)
    if lever == "vaccine":
        return jnp.where(time >= p["vaccine_start"], bought, 0.0)
    return scale_up(time, begin, begin + p["scale_up_years"], 0.0, bought)


def surfacing(p: Params, speed: Any = 1.0) -> tuple[Any, Any]:
    """The rate of onset of symptoms, and the share of subclinical TB that comes to them."""
    onset = FASTEST_ONSET * jnp.tanh(p["symptom_onset"] * speed / FASTEST_ONSET)
    return onset, onset / (onset + p["subclinical_cure"])


def transmission(p: Params) -> Any:
    """Infections a year by an adult with symptoms in 2010, as `spread` implies."""
    onset, _ = surfacing(p)
    ending = FASTEST_DETECTION * p["detection"] + p["self_cure"] + p["tb_mortality"]
    years = p["subclinical_infectiousness"] / onset + 1 / ending
    late = -jnp.expm1(-p["clearance"] * _LATE_YEARS) / p["clearance"]
    return p["spread"] / ((p["early_risk"] + late * p["reactivation"]) * years)


def care(time: Any, p: Params, s: Strata) -> dict[str, Any]:
    """The cascade at one time: the rate of seeking care, and the share that passes each step."""
    odds = s.by(age=[p["child_detection"], p["older_child_detection"], 1.0, 1.0, 1.0])
    odds = odds * _by_hiv(s, p["hiv_speed"])
    starting = FASTEST_DETECTION * jax.nn.sigmoid(_drifting(time, p, "detection") + jnp.log(odds))
    disruption = [
        1.0,
        jnp.minimum(p["disruption_2020"], 2),
        jnp.minimum(p["disruption_2021"], 2),
        1.0,
    ]
    seeking = starting * TimeSeries([START, 2020.25, 2021, 2022], disruption, "step")(time)
    closed, tested = coverage(time, p, "cascade"), coverage(time, p, "diagnosis")
    unnotified = jax.nn.sigmoid(-_drifting(time, p, "reporting"))
    second_line = scale_up(time, 2008, 2022, 0.0, p["rr_tested"])
    return {
        "seeking": seeking / (p["diagnosed"] * (1 - p["initial_loss"])) / (1 - closed / 2),
        "diagnosed": p["diagnosed"] + tested * (p.get("better_diagnosed", 0.0) - p["diagnosed"]),
        "started": 1 - p["initial_loss"] * (1 - closed),
        "notified": 1 - unnotified * (1 - closed),
        "second_line": second_line + tested * (1 - second_line),
    }


def _natural_history(time: Any, people: Tally, p: Params, s: Strata) -> Iterator[Flow]:
    contacts = Contacts(p["contacts"](time), rows="participants", age=AGES)
    force = people.force_of_infection(
        {"subclinical": p["subclinical_infectiousness"], "clinical": 1.0},
        contacts,
        infectiousness=s.by(age={"0-14": 0.0, "15+": 1.0}) * s.by(strain=[1.0, p["rr_fitness"]]),
        keep="strain",
    )
    force = force * (transmission(p) * jnp.exp(-p["secular_trend"] * (time - 2010)))
    yield Flow("uninfected", "recent", force, "infections")
    yield Flow("cleared", "recent", p["reinfection"] * force, "infections")
    yield Flow(("remote", "recovered"), "recent", p["reinfection"] * force, "infections", "strain")

    # The published risks are of symptoms, and only some subclinical TB comes to them.
    onset, surfaces = surfacing(p, _by_hiv(s, p["hiv_speed"]))
    older = s.by(age=[1.0, 1.0, 1.0, p["risk_35_54"], p["risk_55_plus"]])
    under_5 = p["early_risk_under_5"] * (1 - p["bcg_protection"] * p["bcg"](time))
    odds = s.by(age=[under_5, p["early_risk_5_14"], *[p["early_risk"]] * 3]) * older
    weakened = _by_hiv(s, p["hiv_risk"], p["hiv_risk"] * p["art_risk"])
    unprotected = s.by(vaccine=[1.0, 1 - p.get("vaccine_efficacy", 0.0)][: s.shape[-1]])
    early = odds * weakened**0.7 / surfaces
    early = 3 * jnp.tanh(early / 3)  # so that no draw needs a shorter step
    yield Flow("recent", "subclinical", p["stabilisation"] * early * unprotected, "new")
    yield Flow("recent", "remote", p["stabilisation"])
    yield Flow(
        "remote",
        "subclinical",
        p["reactivation"] * older * weakened / surfaces * unprotected,
        "new",
    )
    yield Flow("remote", "cleared", p["clearance"])
    yield Flow("subclinical", "clinical", onset, "cases")
    yield Flow("subclinical", "remote", p["subclinical_cure"])
    yield Flow("clinical", "recovered", p["self_cure"])
    yield Flow("clinical", None, p["tb_mortality"] * _by_hiv(s, p["hiv_fatality"]), "tb_deaths")
    yield Flow("recovered", "subclinical", p["relapse"] / surfaces * unprotected)
    yield Flow("recovered", "remote", 1 / p["relapse_years"])


def treatment_outcomes(
    time: Any, p: Params, s: Strata, steps: Mapping[str, Any]
) -> tuple[Any, Any]:
    """The shares of treatments that end in death, and in illness still."""
    died, failed, lost = p["outcomes"](time)
    lost = lost + (1 - steps["notified"]) * p["unnotified_loss"] * (1 - died - failed - lost)
    uncured = failed + lost * (1 - coverage(time, p, "cascade")) * (1 - p["cured_if_lost"])
    short = coverage(time, p, "regimen")
    second = p["rr_success"] + short * (p.get("short_success", 0.0) - p["rr_success"])
    cured = steps["second_line"] * second + (1 - steps["second_line"]) * p["rr_first_line_success"]
    return died, s.by(strain=[uncured, (1 - died) * (1 - cured)])


def _treatment(time: Any, p: Params, s: Strata) -> Iterator[Flow]:
    steps = care(time, p, s)
    yield Flow(
        "clinical", "treated", steps["seeking"] * (steps["diagnosed"] * steps["started"]), "starts"
    )
    died, uncured = treatment_outcomes(time, p, s, steps)
    acquired = s.by(strain=[p["rr_acquired"] / (1 + p["rr_acquired"]), 0.0])
    yield Flow("treated", None, TREATMENT * died, "tb_deaths")
    yield Flow("treated", "recovered", TREATMENT * (1 - died - uncured), "cured")
    yield Flow("treated", "clinical", TREATMENT * uncured * (1 - acquired))
    yield Flow(
        at("treated", strain="susceptible"),
        at("clinical", strain="resistant"),
        TREATMENT * uncured * acquired,
    )


def _demography(time: Any, people: Tally, p: Params, s: Strata) -> Iterator[Flow]:
    """TB's deaths are made up in their own age and HIV group, whose size is published."""
    ageing, leaving, joining, infection = (s.by(age=x) for x in p["by_age"](time))
    born, art = p["yearly"](time)
    yield Flow(at(age=AGES[:-1]), at(age=AGES[1:]), ageing)
    yield Flow(at(), None, leaving + s.by(hiv=[0.0, p["hiv_mortality"], 0.0]), "others_leave")
    yield Flow(
        None,
        at("uninfected", age=AGES[0], hiv="negative", vaccine="no"),
        born * people.sum(),
        "enter",
    )
    yield Flow(at(age=ADULTS, hiv="negative"), at(hiv="untreated"), infection)
    yield Flow(at(hiv="untreated"), at(hiv="art"), art)
    group = ("age", "hiv")
    dying = people.sum("clinical", keep=group) * (p["tb_mortality"] * _by_hiv(s, p["hiv_fatality"]))
    dying += people.sum("treated", keep=group) * (TREATMENT * p["outcomes"](time)[0])
    joining = joining + dying / (people.sum(keep=group) + 1e-9)
    for name in (*CLEAN, *INFECTED):
        yield Flow(None, name, joining * people[name], "enter")


def screening(time: Any, p: Params, s: Strata) -> Any:
    """Screens a person a year."""
    return coverage(time, p, "screening") * s.by(age={"0-14": 0.0, "15+": 1.0})


def vaccination(time: Any, p: Params, s: Strata) -> Any:
    """The rate among those not protected: a campaign, and as many again as turn 15."""
    share = coverage(time, p, "vaccine")
    campaign = jnp.where(
        time < p["vaccine_start"] + _CAMPAIGN, -jnp.log1p(-0.999 * share) / _CAMPAIGN, 0.0
    )
    return campaign * s.by(age={"0-14": 0.0, "15+": 1.0}) + share * p["by_age"](time)[0, 1] * s.by(
        age=[0.0, 1.0, 0.0, 0.0, 0.0]
    )


def _prevention(time: Any, p: Params, s: Strata) -> Iterator[Flow]:
    steps = care(time, p, s)
    found = p["confirmable"] * p["xray_sensitivity"] * p["test_sensitivity"] * steps["started"]
    yield Flow(
        ("subclinical", "clinical"), "treated", -jnp.log1p(-screening(time, p, s) * found), "found"
    )
    # A household's recent infections are reached if its case is notified while they are recent.
    adult = (steps["seeking"] * steps["diagnosed"] * steps["started"])[2, 0].sum()
    notified = (
        steps["notified"]
        * adult
        / (adult + p["self_cure"] + p["tb_mortality"] + p["stabilisation"])
    )
    reached = coverage(time, p, "contacts") * p["household_share"] * notified * p["tpt_efficacy"]
    yield Flow("recent", "cleared", p["stabilisation"] * reached / (1 - reached))
    yield Flow(
        at("recent", "remote", hiv="art"),
        "cleared",
        coverage(time, p, "hiv_tpt") * p["tpt_efficacy"],
    )
    yield Flow(at(vaccine="no"), at(vaccine="yes"), vaccination(time, p, s), "vaccinated")
    yield Flow(at(vaccine="yes"), at(vaccine="no"), 1 / p["vaccine_years"])


def _flows(s: Strata, time: Any, people: Tally, p: Params) -> Iterator[Flow]:
    yield from _natural_history(time, people, p, s)
    yield from _treatment(time, p, s)
    yield from _demography(time, people, p, s)
    if s.shape[-1] > 1:
        yield from _prevention(time, p, s)


def declared(s: Strata, counters: Any) -> Compartments:
    """The compartments over some strata."""
    names = dict.fromkeys(CLEAN, ("age", "hiv", "vaccine")) | dict.fromkeys(
        INFECTED, tuple(s.labels)
    )
    return Compartments(names, partial(_flows, s), strata=s, counters=counters)
