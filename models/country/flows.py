"""Four TB states by three HIV states, as shares of a population of all ages."""

from collections.abc import Iterator, Mapping
from typing import Any

from tbcal import Compartments, Flow, Strata, Tally, at

Params = Mapping[str, Any]

HIV = Strata(hiv=("negative", "untreated", "art"))
WITH_HIV = ("untreated", "art")
STATES = ("susceptible", "recent", "remote", "active")
NEWBORN = at("susceptible", hiv="negative")


def by_hiv(negative: Any, untreated: Any, on_art: Any) -> Any:
    """A quantity for each HIV state."""
    return HIV.by(hiv=[negative, untreated, on_art])


def infectious(people: Tally, p: Params) -> Any:
    """Active TB, weighted by its infectiousness."""
    lower = p["hiv_infectiousness"]
    return people.sum("active", weights=by_hiv(1.0, lower, lower))


def tuberculosis(people: Tally, now: Params, p: Params) -> Iterator[Flow]:
    """Infection, disease and treatment. `now` holds the inputs that vary with time.

    In any year, either the risk of infection is given, or the transmission rate that makes it.
    """
    overlap = by_hiv(1.0, now["hiv_overlap"], now["hiv_overlap"])
    force = (now["infection_risk"] + now["transmission"] * infectious(people, p)) * overlap
    immunity = by_hiv(p["immunity"], p["immunity_hiv"], p["immunity_hiv"])
    yield Flow("susceptible", "recent", force)
    yield Flow("remote", "recent", force * (1 - immunity))

    art = p["art_risk_ratio"] * now["spared_on_art"]
    fast_hiv, slow_hiv = p["fast_progression_hiv"], now["reactivation_hiv"]
    fast = by_hiv(p["fast_progression"], fast_hiv, fast_hiv * art) * now["spared_contacts"]
    slow = by_hiv(p["reactivation"], slow_hiv, slow_hiv * art)
    yield Flow("recent", "active", p["recent_exit"] * fast, "cases")
    yield Flow("recent", "remote", p["recent_exit"] * (1 - fast))
    yield Flow("remote", "active", slow, "cases")
    yield Flow("remote", "susceptible", p["clearance"])

    # Treatment is short beside the other stays, so its outcome follows at once.
    deadly = now["tb_mortality"] * by_hiv(1.0, p["hiv_fatality"], p["art_fatality"])
    dying = now["detection"] * p["treatment_risk"] * deadly
    cured = (now["detection"] - dying) * (1 - now["uncured"])
    yield Flow("active", "remote", cured + p["self_cure"] * by_hiv(1.0, 0.0, 0.5))
    yield Flow("active", NEWBORN, dying + deadly, "deaths")


def hiv(now: Params, p: Params) -> Iterator[Flow]:
    """HIV is an input: its rates are those that reproduce UNAIDS's prevalence and ART coverage."""
    yield Flow(at(hiv="negative"), at(hiv="untreated"), now["hiv_incidence"])
    yield Flow(at(hiv="untreated"), at(hiv="art"), now["art_initiation"])
    yield Flow(at(hiv="untreated"), NEWBORN, p["hiv_mortality"])


def flows(time: Any, people: Tally, p: Params) -> Iterator[Flow]:
    """The whole diagram. Births replace deaths and dilute the rest, so the shares sum to one."""
    now = {"transmission": 0.0, "spared_contacts": 1.0, "spared_on_art": 1.0}
    now |= {name: series(time) for name, series in p["yearly"].items()}
    yield Flow(STATES, NEWBORN, now["turnover"])
    yield from tuberculosis(people, now, p)
    yield from hiv(now, p)


def counters(time: Any, people: Tally, moved: Tally, p: Params) -> dict[str, Any]:
    """The counters that are not simply a named flow."""
    return {
        "years_ill": people.sum("active"),
        "years_infectious": infectious(people, p),
        "cases_hiv": moved.sum("cases", hiv=WITH_HIV),
        "deaths_hiv": moved.sum("deaths", hiv=WITH_HIV),
    }


EPIDEMIC = Compartments(STATES, flows, strata=HIV, counters=counters)
