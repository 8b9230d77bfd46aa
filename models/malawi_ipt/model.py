"""A district from its equilibrium before HIV to 2018, read as the targets read it."""

from typing import Any

import jax.numpy as jnp

from tbcal import ODE, Model, Population, Run, at

from .flows import ADULTS, CHILDREN, EPIDEMIC, HIV_ARRIVES, ON_ART, WITH_HIV, Params

YEARS = range(1990, 2019)
UNITS = {
    "transmission": "infections a case a year",
    "hiv_scale": "ratio to national incidence",
    "reactivation_hiv": "per year",
    "fast_progression_hiv": "proportion",
    "tb_mortality_hiv": "per year",
    "tb_incidence_per_100k": "per 100,000 adults a year",
    "tb_prevalence_per_100k": "per 100,000 adults",
    "tb_notified": "people a year",
    "tb_notified_hiv": "people a year",
    "hiv_incidence_per_1000": "per 1,000 adults a year",
    "hiv_prevalence_pct": "%",
    "hiv_prevalence_15_49_pct": "%",
    "tb_cases": "people a year",
    "tb_deaths_hiv": "people a year",
    "untreated_tb_per_100k": "per 100,000 adults",
    "art_patients": "people of all ages at mid-year",
    "case_detection": "proportion",
    "art_scale": "ratio to the national rate",
    "deaths_hiv": "people a year",
    "on_art": "people at mid-year",
    "tb_share_of_hiv_deaths": "proportion",
}


def before_hiv(p: Params) -> Population:
    """The endemic state of TB; or no TB at all, where transmission is too low to sustain it."""
    shares = {"susceptible": 0.2, "latent": 0.75, "active": 0.05}
    guess = {at(state, care="negative"): s * p["model_population"] for state, s in shares.items()}
    among = [at(*CHILDREN), at("susceptible", "latent", "active", "treated", care="negative")]
    return EPIDEMIC.equilibrium(p, guess, time=HIV_ARRIVES - 1, among=among)


def outputs(run: Run, p: Params) -> dict[str, Any]:
    """Prevalences at the start of each year, ART at its middle, and events during it."""
    adults, middle = run.sum(*ADULTS), run.later(0.5)
    real_adults = p["adults"](middle.times)

    def per_adult(counter: str) -> Any:
        return run.during(counter) / run.during("adult_years")

    prevalence = 100 * run.sum(care=WITH_HIV) / adults
    on_art = real_adults * middle.sum(care=ON_ART) / middle.sum(*ADULTS)
    return {
        "tb_cases": real_adults * per_adult("tb_cases"),
        "tb_deaths_hiv": real_adults * per_adult("tb_deaths_hiv"),
        "untreated_tb_per_100k": 1e5 * middle.sum("active") / middle.sum(*ADULTS),
        "tb_incidence_per_100k": 1e5 * per_adult("tb_cases"),
        "tb_prevalence_per_100k": 1e5 * run.sum("active", "treated") / adults,
        "tb_notified": real_adults * per_adult("tb_treatments"),
        "tb_notified_hiv": real_adults * per_adult("tb_treatments_hiv"),
        "hiv_incidence_per_1000": 1e3 * per_adult("hiv_infections"),
        "hiv_prevalence_pct": prevalence,
        "hiv_prevalence_15_49_pct": prevalence * p["hiv_ratio_15_49"],
        "on_art": on_art,
        "art_patients": on_art / p["adult_share_of_art"],
        "deaths_hiv": real_adults * per_adult("deaths_hiv"),
        "tb_share_of_hiv_deaths": run.during("tb_deaths_hiv")
        / jnp.maximum(run.during("deaths_hiv"), 1e-12),
    }


def _model(step: float) -> Model:
    engine = ODE(step=step)
    return EPIDEMIC.model(YEARS, before_hiv, outputs, start=HIV_ARRIVES, engine=engine, units=UNITS)


MODEL = _model(0.25)
# The pooled fit solves 27 districts for every gradient. Like any fit, it measures its own error.
POOLED = _model(0.5)


POLICY_YEARS = range(2018, 2031)
_UNDER_IPT = ODE(step=1 / 24)  # IPT brings much faster rates
_PROJECTED = (
    *("ipt_years", "tb_cases", "tb_cases_hiv", "tb_deaths", "tb_deaths_hiv"),
    *("deaths", "deaths_hiv", "adult_years"),
)


def project(p: Params, engine: ODE = _UNDER_IPT) -> dict[str, Any]:
    """Running totals in the real population, from the start of a programme in 2018."""
    begin = POLICY_YEARS[0]
    history = EPIDEMIC.solve(p, before_hiv(p), [begin], start=HIV_ARRIVES, engine=ODE(step=0.25))
    run = EPIDEMIC.solve({**p, "programme": True}, history.final, POLICY_YEARS, engine=engine)
    scale = p["adults"](begin + 0.5) / history.final.sum(*ADULTS)
    totals = {name: run.count(name) for name in _PROJECTED}
    totals["ipt_starts"] = run.count("ipt_starts") + run.count("ipt_starts_after_cure")
    return {name: scale * total for name, total in totals.items()}


PROJECTION = Model(project, POLICY_YEARS)
