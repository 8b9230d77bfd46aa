"""The transitions of section 2, each written once over its strata."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp

from tbcal import Flow, Tally, at

from .care import XPERT_BEGINS, Course, attendance, course, pathway
from .strata import ACTIVE, CD4, ON_ART, PROVIDERS, SMEARS, STRAINS, Params, by, by_hiv, ramp

Courses = dict[tuple[str, str], Course]


def courses(time: Any, p: Params) -> Courses:
    """Treatment, by provider and smear."""
    return {(who, smear): course(time, p, who, smear) for who in PROVIDERS for smear in SMEARS}


def tb_mortality(p: Params, treatment: Courses) -> dict[str, Any]:
    """Excess death rates from TB. On treatment they last for its first two months."""
    advanced = by(hiv={"low": p["tb_hiv_mortality"]}, default=0.0)
    rates = {f"smear_{smear}": p[f"tb_mortality_{smear}"] + advanced for smear in SMEARS}
    for (provider, smear), given in treatment.items():
        early = p["treatment_mortality_scale"] * given.completion * 2 / 12
        rates[f"{provider}_{smear}"] = early * rates[f"smear_{smear}"]
    return rates


def demography(time: Any, p: Params, treatment: Courses) -> Iterator[Flow]:
    """Entry at 15, and death. Before 1950, each death is replaced."""
    entry = at("susceptible", hiv="negative")
    exit_to = entry if p.get("closed") else None
    if not p.get("closed"):
        yield Flow(None, entry, p["entrants"](time))
    hiv = by(hiv=[0.0, *(p[f"{kind}_mortality_{band}"] for kind in ("hiv", "art") for band in CD4)])
    other = p["background_mortality"](time) + hiv
    yield Flow(("susceptible", "latent"), exit_to, other, "deaths")
    for state, excess in tb_mortality(p, treatment).items():
        yield Flow(state, exit_to, other + excess, ("deaths", "deaths_with_tb"))


def force_of_infection(time: Any, people: Tally, p: Params, treatment: Courses) -> Any:
    """By strain. Treatment leaves a patient infectious in so far as it fails."""
    infectious = 0.0
    for smear, relative in zip(SMEARS, (p["smear_negative_infectiousness"], 1.0), strict=True):
        failing = sum(
            people[f"{who}_{smear}"] * (1 - treatment[who, smear].success) for who in PROVIDERS
        )
        infectious += relative * (people[f"smear_{smear}"] + failing)
    fitness = by(
        strain=[1.0, *(1 - p["fitness_cost_scale"] * p[f"fitness_cost_{s}"] for s in STRAINS[1:])]
    )
    contact = p["transmission"] * jnp.exp(jnp.log1p(-p["transmission_decline"]) * (time - 1950))
    return contact * fitness * jnp.sum(infectious, axis=(0, 2), keepdims=True) / people.sum()


def natural_history(force: Any, p: Params) -> Iterator[Flow]:
    """Infection, superinfection by any strain, disease and self-cure."""
    fast, positive = by_hiv(p, "fast_progression"), by_hiv(p, "smear_positive")
    unprotected = 1 - by_hiv(p, "immunity")
    yield Flow("susceptible", at("latent", history="new"), force * (1 - fast))
    yield Flow("latent", "latent", force * (unprotected * (1 - fast)), redraw="strain")
    for state, share in zip(ACTIVE, (1 - positive, positive), strict=True):
        yield Flow("susceptible", at(state, history="new"), force * (fast * share), "tb_cases")
        yield Flow(
            "latent", state, force * (unprotected * fast * share), "tb_cases", redraw="strain"
        )
        yield Flow("latent", state, by_hiv(p, "reactivation") * share, "tb_cases")
    yield Flow("smear_negative", "smear_positive", p["smear_conversion"])
    yield Flow(ACTIVE, "latent", by_hiv(p, "self_cure"))


def treatment_flows(time: Any, p: Params, treatment: Courses) -> Iterator[Flow]:
    """Diagnosis, and the ends of treatment: cure, retreatment, or relapse with some resistance."""
    for (provider, smear), given in treatment.items():
        active, treated = f"smear_{smear}", f"{provider}_{smear}"
        found = attendance(time, p, provider) * pathway(time, p, provider, smear).treated
        yield Flow(active, treated, found, f"{provider}_starts")
        failure = given.completion * (1 - given.success)
        yield Flow(treated, at("latent", history="retreated"), given.completion * given.success)
        yield Flow(
            at(treated, history="new"), at(history="retreated"), failure * p["failures_retreated"]
        )

        # Resistance arises at its own rate, and among those who default or fail.
        relapse = given.default + failure * (1 - p["failures_retreated"])
        routes = _acquisition(p, provider, given)
        total = sum(routes.values())
        within = 1 / jnp.maximum(1.0, total / jnp.maximum(relapse, 1e-12))
        yield Flow(treated, at(active, history="retreated"), relapse - within * total)
        for strain, rate in routes.items():
            origin = {"mdr": STRAINS[:3], "xdr": "mdr"}.get(strain, "sensitive")
            yield Flow(
                at(treated, strain=origin),
                at(active, strain=strain, history="retreated"),
                within * rate,
            )


def _acquisition(p: Params, provider: str, given: Course) -> dict[str, Any]:
    """The rate of acquiring each strain, by the strain that a patient has."""
    first = p["acquisition_other"] if provider == "other" else 1.0
    suited = given.tailored * p["acquisition_appropriate"]
    unsuited = (1 - given.tailored) * p["acquisition_inappropriate"]
    further = suited + unsuited
    routes = {
        "inh": {"sensitive": first * p["acquisition_inh"]},
        "rif": {"sensitive": first * p["acquisition_rif"]},
        "mdr": {"sensitive": first * p["acquisition_mdr"], "inh": further, "rif": further},
        "xdr": {"mdr": suited + p["xdr_on_first_line"] * unsuited},
    }
    return {
        to: p["acquisition_scale"] * by(strain=rates, default=0.0) for to, rates in routes.items()
    }


def art_wanted(time: Any, people: Tally, p: Params) -> Any:
    """How many should be on ART: a share of those on it or with a CD4 count under 350."""
    coverage = p["art_coverage"](time) * ramp(time, p["art_begins"], 2010)
    eligible = people.sum(hiv=(*CD4[1:], *ON_ART))
    if "xpert" not in p:
        return coverage * eligible
    rise = jnp.maximum(p["future_art_coverage"] - coverage, 0)
    coverage += rise * ramp(time, XPERT_BEGINS, XPERT_BEGINS + 10)
    return jnp.minimum(coverage * eligible, p["art_places"](time))


def hiv(time: Any, people: Tally, p: Params) -> Iterator[Flow]:
    """Infection, falling CD4 counts, and as many starts of ART as its coverage calls for."""
    trend = jnp.exp(jnp.log(p["hiv_change"] * p["hiv_trend"]) * jnp.maximum(time - 2011.5, 0))
    onward = {"negative": p["hiv_incidence"](time) * trend}
    onward |= {band: p[f"hiv_progression_{band}"] for band in CD4[:2]}
    yield Flow(at(hiv=list(onward)), at(hiv=CD4), by(hiv=onward, default=0.0))

    on_art, mid, low = (people.sum(hiv=group) for group in (ON_ART, "mid", "low"))
    wanted = art_wanted(time, people, p)
    earlier = ramp(time, 2010, 2015)  # the threshold moves from a CD4 count of 200 to 350
    starts = jnp.clip(12 * (wanted - on_art) / (low + earlier * mid + 1e-9), 0, p["fastest_art"])
    rates = by(hiv={"mid": earlier * starts, "low": starts}, default=0.0)
    yield Flow(at(hiv=CD4[1:]), at(hiv=ON_ART[1:]), rates)


def flows(time: Any, people: Tally, p: Params) -> Iterator[Flow]:
    """The whole diagram."""
    treatment = courses(time, p)
    yield from demography(time, p, treatment)
    yield from natural_history(force_of_infection(time, people, p, treatment), p)
    yield from treatment_flows(time, p, treatment)
    yield from hiv(time, people, p)
