"""TB, HIV and isoniazid preventive therapy (IPT): the equations of appendix 8.

Five TB states cross five stages of HIV care, and two more compartments hold children. Six of the
crossings stay empty, which leaves the paper's 21: TB treatment is given only without HIV or on ART,
and only IPT clears an infection.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from tbcal import Compartments, Flow, Strata, Tally, TimeSeries, at

Params = Mapping[str, Any]

HIV_ARRIVES = 1976
SERIES_BEGINS = 1991  # the first year that takes its HIV incidence from UNAIDS
# After 2017 the paper's incidence falls each year, counting 2017 itself as the first.
YEARS_OF_DECLINE = TimeSeries(range(2017, 2031), [0, *range(2, 15)], "step")
ON_ART = ("art", "ipt", "post_ipt")  # before, during and after IPT
WITH_HIV = ("untreated", *ON_ART)
CARE = Strata(care=("negative", *WITH_HIV))
CHILDREN = ("child_susceptible", "child_latent")
ADULTS = ("susceptible", "latent", "active", "treated", "cleared")
# A cure within a week. Faster ones, in 1 draw of 1,000, would change nothing but need tiny steps.
FASTEST_CURE = 48.0


def by_hiv(negative: Any, untreated: Any, on_art: Any) -> Any:
    """A quantity that depends on HIV and ART, and not on IPT."""
    return CARE.by(care={"negative": negative, "untreated": untreated}, default=on_art)


def on_ipt(value: Any, otherwise: Any) -> Any:
    """A quantity that depends on IPT alone."""
    return CARE.by(care={"ipt": value}, default=otherwise)


def mortality(p: Params) -> dict[str, Any]:
    """All-cause death rates of adults, by TB state."""
    background = p["mortality"] + on_ipt(-jnp.log1p(-p["ipt_fatality"]), 0.0)
    well = background + by_hiv(0.0, p["hiv_mortality"], p["art_mortality"])
    ill = background + by_hiv(p["tb_mortality"], p["tb_mortality_hiv"], p["tb_mortality_art"])
    treated = rate_for_share(p["treatment_fatality"], p["treatment_completion"])
    return dict.fromkeys(ADULTS, well) | {"active": ill, "treated": treated}


def rate_for_share(share: Any, competing: Any) -> Any:
    """The rate of an exit that takes `share` of those who leave, against the other exits."""
    return share * competing / (1 - share)


def demography(p: Params) -> Iterator[Flow]:
    """Every death is replaced by a birth."""
    yield Flow(CHILDREN, "child_susceptible", p["child_mortality"], "child_deaths")
    for state, rate in mortality(p).items():
        yield Flow(state, "child_susceptible", rate, "deaths")
    yield Flow(CHILDREN, at("susceptible", "latent", care="negative"), p["ageing"])


def tuberculosis(people: Tally, p: Params) -> Iterator[Flow]:
    """Infection, disease and treatment."""
    infectiousness = by_hiv(1.0, p["hiv_infectiousness"], p["hiv_infectiousness"])
    force = p["transmission"] * people.sum("active", weights=infectiousness) / people.sum(*ADULTS)
    protection = on_ipt(p["ipt_risk_ratio"], 1.0) if p["programme"] else 1.0
    fast = by_hiv(p["fast_progression"], p["fast_progression_hiv"], p["fast_progression_art"])
    slow = by_hiv(p["reactivation"], p["reactivation_hiv"], p["reactivation_art"])
    self_cure = by_hiv(p["self_cure"], p["self_cure_hiv"], p["self_cure_art"])
    reinfection = protection * (1 - p["immunity"])

    yield Flow("child_susceptible", "child_latent", force)
    yield Flow("susceptible", "latent", force * (protection * (1 - fast)))
    yield Flow("susceptible", "active", force * (protection * fast), "tb_cases")
    yield Flow("latent", "active", force * (reinfection * fast) + protection * slow, "tb_cases")
    yield Flow("cleared", "latent", force * (reinfection * (1 - fast)))
    yield Flow("cleared", "active", force * (reinfection * fast), "tb_cases")
    yield Flow("active", "latent", self_cure)

    # Anyone with HIV who starts TB treatment is put on ART.
    excess = by_hiv(p["tb_mortality"], p["tb_mortality_hiv"], p["tb_mortality_art"])
    detection = rate_for_share(p["case_detection"], p["mortality"] + excess + self_cure)
    treated_on_art = at("treated", care="art")
    yield Flow(at("active", care="negative"), "treated", detection, "tb_treatments")
    yield Flow(at("active", care=ON_ART), treated_on_art, detection, "tb_treatments")
    yield Flow(
        at("active", care="untreated"), treated_on_art, detection, ("tb_treatments", "art_starts")
    )
    for state, rate in _treatment_outcomes(p):
        yield Flow(at("treated", care="negative"), state, rate)


def _treatment_outcomes(p: Params) -> list[tuple[str, Any]]:
    success, completion = p["treatment_success"], p["treatment_completion"]
    return [("latent", success * completion), ("active", (1 - success) * completion)]


def hiv(time: Any, people: Tally, p: Params) -> Iterator[Flow]:
    """HIV infection follows the national series, and ART a logistic curve of detection."""
    elapsed = jnp.maximum(time, HIV_ARRIVES) - (HIV_ARRIVES - 1)
    early = 10 * jnp.expm1(jnp.log(p["hiv_growth"] * p["hiv_scale"]) / 15 * elapsed) / elapsed
    national = p["hiv_incidence"](time) - p["hiv_decline"] * YEARS_OF_DECLINE(time)
    later = p["hiv_scale"] * national / 1000 * people.sum(*ADULTS)
    infections = jnp.where(time < SERIES_BEGINS, jnp.where(time < HIV_ARRIVES, 0.0, early), later)
    force = infections / people.sum(care="negative")
    untreated_tb = ("susceptible", "latent", "active")
    yield Flow(at(*untreated_tb, care="negative"), at(care="untreated"), force, "hiv_infections")
    yield Flow(
        at("treated", care="negative"), at(care="art"), force, ("hiv_infections", "art_starts")
    )

    trend = jax.nn.sigmoid(p["hiv_detection_intercept"] + p["hiv_detection_slope"] * time)
    art = rate_for_share(p["hiv_detection_ceiling"] * trend, p["mortality"] + p["hiv_mortality"])
    art *= p["art_uptake"] * p["art_scale"]
    yield Flow(at(*untreated_tb, care="untreated"), at(care="art"), art, "art_starts")


def preventive_therapy(p: Params) -> Iterator[Flow]:
    """One course of IPT is offered to people on ART, and another after TB treatment."""
    treated = at("treated", care="art")
    if not p["programme"]:
        # Without IPT the three stages of ART behave alike. The choice decides only whether
        # former TB patients are offered IPT when a programme begins.
        stage = "art" if p["offer_after_tb"] else "post_ipt"
        for state, rate in _treatment_outcomes(p):
            yield Flow(treated, at(state, care=stage), rate)
        # Nobody moves, but a run without IPT has the same counters as any other.
        yield Flow(treated, treated, 0.0, ("ipt_starts", "ipt_starts_after_cure"))
        return

    offer, refusal, found = p["ipt_offer"], p["ipt_refusal"], p["screening_sensitivity"]
    yield Flow(at("active", care="art"), "treated", offer * found, "tb_treatments")
    for states, rate in ((("susceptible", "latent"), offer), (("active",), offer * (1 - found))):
        yield Flow(at(*states, care="art"), at(care="ipt"), rate * (1 - refusal), "ipt_starts")
        yield Flow(at(*states, care="art"), at(care="post_ipt"), rate * refusal)
    for state, rate in _treatment_outcomes(p):
        # The paper's count of starts leaves out those who were cured.
        counter = "ipt_starts_after_cure" if state == "latent" else "ipt_starts"
        yield Flow(treated, at(state, care="ipt"), rate * p["secondary_ipt"], counter)
        yield Flow(treated, at(state, care="post_ipt"), rate * (1 - p["secondary_ipt"]))

    course = 2.0  # six-month courses a year
    stopping = -jnp.log(p["ipt_adherence"]) * course + course * p["time_limited"]
    others = course + p["mortality"] + p["art_mortality"]
    others += p["reactivation_art"] * p["ipt_risk_ratio"]
    cure = jnp.minimum(rate_for_share(p["ipt_cure"], others), FASTEST_CURE)
    yield Flow(at(care="ipt"), at(care="post_ipt"), stopping)
    yield Flow(at("latent", care="ipt"), "cleared", cure)


def flows(time: Any, people: Tally, p: Params) -> Iterator[Flow]:
    """The whole diagram."""
    yield from demography(p)
    yield from tuberculosis(people, p)
    yield from hiv(time, people, p)
    yield from preventive_therapy(p)


def counters(time: Any, people: Tally, moved: Tally, p: Params) -> dict[str, Any]:
    """The counters that are not simply a named flow."""
    death = mortality(p)

    def excess_deaths(baseline: Any, **group: Any) -> Any:
        rates = {state: death[state] - baseline for state in ("active", "treated")}
        return sum(people.sum(state, weights=rate, **group) for state, rate in rates.items())

    rates = {
        "ipt_years": people.sum(care="ipt"),
        "art_years": people.sum(care=ON_ART),
        "tb_treatment_years": people.sum("treated"),
        "tb_treatment_years_hiv": people.sum("treated", care=WITH_HIV),
        "tb_treatments_hiv": moved.sum("tb_treatments", care=WITH_HIV),
        "all_deaths": moved.sum("deaths", "child_deaths"),
        "adult_years": people.sum(*ADULTS),
    }
    groups: dict[str, dict] = {"": {}, "_hiv": {"care": WITH_HIV}, "_art": {"care": ON_ART}}
    for suffix, group in groups.items():
        rates[f"tb_cases{suffix}"] = moved.sum("tb_cases", **group)
        rates[f"deaths{suffix}"] = moved.sum("deaths", **group)
        # Deaths above the background rate; and above the rate of the same people without TB.
        rates[f"tb_deaths{suffix}"] = excess_deaths(p["mortality"], **group)
        rates[f"tb_attributable_deaths{suffix}"] = excess_deaths(death["latent"], **group)
    return rates


EPIDEMIC = Compartments(
    dict.fromkeys(CHILDREN, ()) | dict.fromkeys(ADULTS, ("care",)),
    flows,
    strata=CARE,
    counters=counters,
    breaks=(HIV_ARRIVES, SERIES_BEGINS),
)
