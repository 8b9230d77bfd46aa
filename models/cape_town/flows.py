"""TB and HIV in two suburbs, with what follows treatment: sections S2 to S4."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp

from tbcal import Flow, Strata, Tally, TimeSeries, at

Params = Mapping[str, Any]

WITH_HIV = ("early", "advanced", "art")  # before and after immunocompromise; on ART
HIV = Strata(hiv=("negative", *WITH_HIV))
CHILDREN = ("child_susceptible", "child_latent", "child_active", "child_recovered")
NAIVE = ("susceptible", "latent", "active")
ON_TREATMENT = ("completing", "stopping")
# After treatment: incomplete, complete, or complete and followed up; in its first year or later.
ARMS, PERIODS = ("incomplete", "complete", "followed"), ("first", "later")
COMPLETION_YEARS = range(1995, 2010)  # the first and last stand for all years before and after


def after(states: tuple[str, ...], arms: tuple[str, ...] = ARMS) -> tuple[str, ...]:
    """The compartments of people who have been treated."""
    return tuple(
        f"{state}_{arm}_{period}" for state in states for arm in arms for period in PERIODS
    )


EXPERIENCED = (*ON_TREATMENT, *after(("latent", "active")))
ADULTS = (*NAIVE, *EXPERIENCED)
COMPARTMENTS = dict.fromkeys(CHILDREN, ()) | dict.fromkeys(ADULTS, ("hiv",))


def by_hiv(p: Params, name: str) -> Any:
    """A parameter by HIV state. Where ART has none of its own, it scales that of early HIV."""
    early = p[f"{name}_early"]
    on_art = p[f"{name}_art"] if f"{name}_art" in p else early * p["art_factor"]
    return HIV.by(hiv=[p[f"{name}_negative"], early, p[f"{name}_advanced"], on_art])


def arms(p: Params) -> tuple[str, ...]:
    """Until there is a programme, its arm is empty and needs no flows."""
    return ARMS if "follow_up" in p else ARMS[:2]


def art_scale_up(time: Any, first: float, last: float) -> Any:
    """Nothing before 2004, then a straight line until 2016."""
    return jnp.where(time < 2004, 0.0, first + (last - first) * jnp.minimum((time - 2004) / 12, 1))


def forces(people: Tally, p: Params) -> tuple[Any, Any]:
    """The force of TB infection on children, and on adults."""
    children = p["child_infectivity"] * people["child_active"] / people.sum(*CHILDREN)
    cases = people.sum("active") + p["experienced_infectivity"] * people.sum(*after(("active",)))
    adults, across = cases / people.sum(*ADULTS), p["contacts_child_adult"]
    return (
        p["infectivity"] * (p["contacts_child_child"] * children + across * adults),
        p["infectivity"] * (across * children + p["contacts_adult_adult"] * adults),
    )


def childhood(people: Tally, force: Any, p: Params) -> Iterator[Flow]:
    """Children have no HIV, and always complete their treatment."""
    well, latent, active, recovered = CHILDREN
    force, fast = force * p["child_susceptibility"], p["fast_child"]
    yield Flow(None, well, p["birth_rate"] * people.sum())
    yield Flow(well, latent, force * (1 - fast))
    yield Flow(well, active, force * fast, "tb_cases")
    progression = force * p["susceptibility_latent_child"] * fast + p["reactivation_child"]
    yield Flow(latent, active, progression, "tb_cases")
    yield Flow(active, latent, p["self_cure_child"])
    yield Flow(active, recovered, 1 / p["delay_naive_child"], "treated_children")
    yield Flow((well, latent, recovered), None, p["child_mortality"])
    yield Flow(active, None, p["child_mortality"] + p["tb_mortality_child"], "tb_deaths")
    yield Flow(CHILDREN, at(*NAIVE, "latent_complete_later", hiv="negative"), p["ageing"])


def disease(force: Any, p: Params) -> Iterator[Flow]:
    """Infection, relapse and recovery in adults. Secondary IPT lowers the first two."""
    fast = by_hiv(p, "fast")
    self_cure = HIV.by(
        hiv={"negative": p["self_cure_negative"], "advanced": 0.0}, default=p["self_cure_early"]
    )
    yield Flow("susceptible", "latent", force * (1 - fast))
    yield Flow("susceptible", "active", force * fast, "tb_cases")
    progression = force * (by_hiv(p, "susceptibility_latent") * fast) + by_hiv(p, "reactivation")
    yield Flow("latent", "active", progression, "tb_cases")
    yield Flow("active", "latent", self_cure)
    for arm in arms(p):
        for period in PERIODS:
            latent, active = f"latent_{arm}_{period}", f"active_{arm}_{period}"
            reinfection = by_hiv(p, "susceptibility_treated") * fast
            relapse = by_hiv(p, "relapse" + "_incomplete" * (arm == "incomplete"))
            relapse *= 1.0 if period == "first" else p["later_relapse"]
            if arm == "followed":
                reinfection *= 1 - p["ipt"] * p["ipt_effect_reinfection"]
                relapse *= 1 - p["ipt"] * p["ipt_effect_relapse"]
            yield Flow(
                latent, active, force * reinfection, ("tb_cases", f"reinfection_{arm}_{period}")
            )
            yield Flow(latent, active, relapse, ("tb_cases", f"relapse_{arm}_{period}"))
            yield Flow(active, latent, self_cure)


def _start_treatment(
    time: Any, p: Params, source: str, history: str, rate: Any, names: tuple[str, ...]
) -> Iterator[Flow]:
    """Whether a course will be completed is settled at its start, when some also begin ART."""
    shares = [p[f"completion_{history}_{year}"] for year in COMPLETION_YEARS]
    completed = TimeSeries(COMPLETION_YEARS, shares, "step")(time)
    art = HIV.by(hiv=dict.fromkeys(WITH_HIV[:2], art_scale_up(time, 0.1, 0.3)), default=0.0)
    for course, share in zip(ON_TREATMENT, (completed, 1 - completed), strict=True):
        yield Flow(source, course, rate * share * (1 - art), names)
        yield Flow(at(source, hiv=WITH_HIV[:2]), at(course, hiv="art"), rate * share * art, names)


def treatment(time: Any, p: Params) -> Iterator[Flow]:
    """Passive diagnosis, the end of treatment, and the passing of the first year after it."""
    sensitivity = HIV.by(hiv={"negative": p["sensitivity_negative"]}, default=p["sensitivity_hiv"])
    kinds = ("naive", "incomplete", "treated")
    naive, *again = (sensitivity / by_hiv(p, f"delay_{kind}") for kind in kinds)
    yield from _start_treatment(time, p, "active", "naive", naive, ("treated_naive_adults",))
    for arm, rate in zip(ARMS, again, strict=False):
        for source in after(("active",), (arm,)):
            yield from _start_treatment(time, p, source, arm, rate, ("treated_experienced_adults",))
        yield Flow(
            (f"latent_{arm}_first", f"active_{arm}_first"),
            (f"latent_{arm}_later", f"active_{arm}_later"),
            1.0,
        )
    stopping, completion = 1 / p["incomplete_duration"], 1 / p["complete_duration"]
    yield Flow("stopping", "latent_incomplete_first", stopping * (1 - p["persistence"]))
    yield Flow("stopping", "active_incomplete_first", stopping * p["persistence"])
    if "follow_up" not in p:
        yield Flow("completing", "latent_complete_first", completion)
        return
    enrolled = p["follow_up"] * p["uptake"]
    yield Flow("completing", "latent_complete_first", completion * (1 - enrolled))
    yield Flow("completing", "latent_followed_first", completion * enrolled, "enrolled")
    yield from follow_up(time, p, again[1])


def follow_up(time: Any, p: Params, passive: Any) -> Iterator[Flow]:
    """An examination at the end of the first year; if `annual`, one every year until drop-out."""
    found = p["follow_up_sensitivity"]
    for source in after(("active",), ("followed",)):
        yield from _start_treatment(
            time, p, source, "complete", passive + found, ("treated_followed",)
        )
    for state, unfound in (("latent", 1.0), ("active", 1 - found)):
        yield Flow(f"{state}_followed_first", f"{state}_followed_later", unfound * p["annual"])
        yield Flow(
            f"{state}_followed_first", f"{state}_complete_later", unfound * (1 - p["annual"])
        )
        yield Flow(f"{state}_followed_later", f"{state}_complete_later", -jnp.log1p(-p["drop_out"]))


def hiv_and_death(time: Any, people: Tally, p: Params) -> Iterator[Flow]:
    """HIV spreads among adults. Anyone who dies with TB or on its treatment is a TB death."""
    latent, active = after(("latent",), arms(p)), after(("active",), arms(p))
    off_treatment = (*NAIVE, *latent, *active)
    relative = HIV.by(hiv=[0.0, 1.0, p["hiv_infectivity_advanced"], p["hiv_infectivity_art"]])
    force = p["hiv_infectivity"] * people.sum(*ADULTS, weights=relative) / people.sum(*ADULTS)
    onward = HIV.by(hiv={"negative": force, "early": p["hiv_progression"]}, default=0.0)
    yield Flow(
        at(*off_treatment, *ON_TREATMENT, hiv=("negative", "early")), at(hiv=WITH_HIV[:2]), onward
    )
    art = HIV.by(
        hiv={"early": art_scale_up(time, 0.02, 0.1), "advanced": art_scale_up(time, 0.1, 0.3)},
        default=0.0,
    )
    yield Flow(at(*off_treatment, hiv=WITH_HIV[:2]), at(hiv="art"), art)

    hiv = HIV.by(hiv=[0.0, *(p[f"hiv_mortality_{state}"] for state in WITH_HIV)])
    natural, later = p["adult_mortality"], p["adult_mortality"] * p["experienced_mortality"]
    yield Flow(NAIVE[:2], None, natural)
    yield Flow(latent, None, later)
    yield Flow((*NAIVE[:2], *latent), None, hiv, "hiv_deaths")
    yield Flow("active", None, natural + hiv + by_hiv(p, "tb_mortality"), "tb_deaths")
    yield Flow(active, None, later + hiv + by_hiv(p, "tb_mortality"), "tb_deaths")
    yield Flow(ON_TREATMENT, None, later + hiv + p["treatment_mortality"], "tb_deaths")


def flows(time: Any, people: Tally, p: Params) -> Iterator[Flow]:
    """The whole diagram."""
    on_children, on_adults = forces(people, p)
    yield from childhood(people, on_children, p)
    yield from disease(on_adults, p)
    yield from treatment(time, p)
    yield from hiv_and_death(time, people, p)
