"""What the individual-based model and its twin share: contact, and the rates of natural history.

Arrays by HIV status have no HIV first. Those by smear have smear-negative first.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

Params = Mapping[str, Any]

LIFE, RUN_IN, MEASURED = 60, 50, 10  # years
TREATMENT_MONTHS = 6
PAPER_POPULATION = 100_000  # the population that `transmission` is stated for
UNITS = {
    "tb_incidence_per_100k": "per 100,000 a year",
    "hiv_share_of_tb": "proportion",
    "transmission": "a pair a month",
    "reactivation_hiv": "probability a year",
}


def by_hiv(p: Params, name: str) -> Any:
    """A parameter without and with HIV."""
    return jnp.stack([p[f"{name}_no_hiv"], p[f"{name}_hiv"]])


def _as_rates(chances: Any) -> Any:
    """What the appendix calls rates are probabilities over a year."""
    return -jnp.log1p(-chances)


def progression(p: Params) -> Any:
    """Rates of disease by HIV status and year since infection; the sixth stands for all later."""
    without = [*(p[f"progression_year_{year}"] for year in range(1, 6)), p["reactivation"]]
    first = 1 - (1 - p["reactivation_hiv"]) ** p["first_year_hiv"]
    return _as_rates(jnp.array([without, [first, *[p["reactivation_hiv"]] * 5]]))


def exits(p: Params) -> Any:
    """Rates of treatment, self-cure and death, each by HIV status and smear."""
    deaths = jnp.stack(
        [by_hiv(p, f"mortality_{smear}") for smear in ("negative", "positive")], axis=1
    )
    others = (
        jnp.repeat(by_hiv(p, name)[:, None], 2, axis=1) for name in ("treatment", "self_cure")
    )
    return _as_rates(jnp.stack([*others, deaths]))


def clinic_time(p: Params, people: Any, ill: Any) -> Any:
    """The share of contact that is in clinics, by HIV status and then without and with TB.

    `people` is by HIV status, and `ill` counts those among them with untreated TB. The shares
    average to `clinic_contact`, however many are ill.
    """
    larger, smaller = jnp.maximum(p["rr_hiv"], p["rr_tb"]), jnp.minimum(p["rr_hiv"], p["rr_tb"])
    ratios = jnp.array(
        [[1.0, p["rr_tb"]], [p["rr_hiv"], larger + p["combination"] * (smaller - 1)]]
    )
    groups = jnp.stack([people - ill, ill], axis=1)
    return p["clinic_contact"] * ratios * people.sum() / (groups * ratios).sum()


def hazards(p: Params, people: Any, cases: Any) -> tuple[Any, Any]:
    """A month's hazard of infection, in all and in clinics: for the uninfected, then the latent.

    Each is by HIV status. `cases` is by HIV status and smear.
    """
    clinic, usual = clinic_time(p, people, cases.sum(axis=1)), p["clinic_contact"]
    rate = p["transmission"] * PAPER_POPULATION / people.sum()
    infectious = rate * jnp.stack([p["smear_negative_infectiousness"], 1.0])
    susceptible = jnp.stack([jnp.ones(2), by_hiv(p, "reinfection")])

    def setting(time: Any, share: Any) -> Any:
        # A pair's chance is about 1e-5, so two terms of -log(1 - chance) are exact to 1e-10.
        exposure, sources = susceptible * time[:, 0] / share, time[:, 1:] * infectious
        return exposure * (cases * sources).sum() + exposure**2 * (cases * sources**2).sum() / 2

    in_clinics = setting(clinic, usual)
    return in_clinics + setting(1 - clinic, 1 - usual), in_clinics


def outputs(cases: Any, from_clinics: Any, population: Any) -> dict[str, Any]:
    """From the measured years' cases, by HIV status."""
    shares = 100 * from_clinics / jnp.maximum(cases, 1e-300)
    total = jnp.maximum(cases.sum(), 1e-300)
    return {
        "tb_incidence_per_100k": 1e5 * cases.sum() / MEASURED / population,
        "hiv_share_of_tb": cases[1] / total,
        "clinic_share_pct": 100 * from_clinics.sum() / total,
        "clinic_share_no_hiv_pct": shares[0],
        "clinic_share_hiv_pct": shares[1],
    }
