"""The individual-based model's expected course, in monthly steps.

Time since infection is kept to the month. Age is kept in ten-year birth cohorts, whose members
reach the end of life evenly over a decade.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tbcal import Model

from . import process
from .process import LIFE, MEASURED, RUN_IN, TREATMENT_MONTHS, Params

_DECADE = 120  # months
_COHORTS = LIFE // 10 + 1  # the youngest first; it is still being born
_YEAR_OF_MONTH = np.minimum(np.arange(61) // 12, 5)


class Infected(NamedTuple):
    """People of one HIV status. The last axis of each array is the cohort."""

    latent: Any  # by month since infection; the last row holds all later months
    ill: Any  # by smear
    treated: Any  # by month of treatment

    @classmethod
    def nobody(cls, months: int) -> "Infected":
        """With `months` of changing risk."""
        return cls(*(jnp.zeros((rows, _COHORTS)) for rows in (months + 1, 2, TREATMENT_MONTHS)))


def _month(
    p: Params, hiv: int, before: Infected, infections: Any, escape: Any
) -> tuple[Infected, Any, Any]:
    """Infect, then let the month pass. Also gives cases and TB deaths."""
    risk = -jnp.expm1(-process.progression(p)[hiv] / 12)[_YEAR_OF_MONTH[: len(before.latent)], None]
    latent = before.latent * escape + (np.arange(len(risk)) == 0)[:, None] * infections
    cases, latent = (latent * risk).sum(axis=0), latent * (1 - risk)

    rates = process.exits(p)[:, hiv, :, None] / 12
    total, positive = rates.sum(axis=0), process.by_hiv(p, "smear_positive")[hiv]
    new = jnp.stack([1 - positive, positive])[:, None] * cases
    # Cases begin evenly through the month, and some have ended before it does.
    ill = before.ill * jnp.exp(-total) - new * jnp.expm1(-total) / total
    treated, cured, died = (rates / total * (before.ill + new - ill)).sum(axis=1)

    restart = cured + before.treated[-1]
    latent = jnp.concatenate([restart[None], latent[:-2], (latent[-2] + latent[-1])[None]])
    return (
        Infected(latent, ill, jnp.concatenate([treated[None], before.treated[:-1]])),
        cases.sum(),
        died.sum(),
    )


def simulate(p: Params) -> dict[str, Any]:
    """The run-in, then the measured decade. Those last infected in clinics are also followed."""
    people = jnp.stack([1 - p["hiv_share"], p["hiv_share"]]) * process.PAPER_POPULATION
    born = np.minimum(np.arange(_COHORTS), 1) / (_COHORTS - 1)

    def start(hiv: int) -> tuple[Any, Infected, Infected]:
        nobody = Infected.nobody(12 if hiv else 60)
        seeds = np.array([[0.0], [1.0]]) * born * people[hiv] * p["seed_share"]
        return born * people[hiv] * (1 - p["seed_share"]), nobody._replace(ill=seeds), nobody

    def month(carry: Any, left: Any) -> tuple[Any, None]:
        groups, counts = carry
        everywhere, in_clinics = process.hazards(
            p, people, jnp.stack([g[1].ill.sum(axis=1) for g in groups])
        )
        chances, shares = -jnp.expm1(-everywhere), in_clinics / jnp.maximum(everywhere, 1e-100)
        alive = 1 - (np.arange(_COHORTS) == _COHORTS - 1) / left
        updated, counted = [], []
        for hiv, (well, infected, clinic) in enumerate(groups):
            first, again = well * chances[0, hiv], infected.latent.sum(axis=0) * chances[1, hiv]
            there, escape = first * shares[0, hiv] + again * shares[1, hiv], 1 - chances[1, hiv]
            infected, cases, died = _month(p, hiv, infected, first + again, escape)
            clinic, clinic_cases, _ = _month(p, hiv, clinic, there, escape)
            well = well - first
            births = died + (well[-1] + sum(part[:, -1].sum() for part in infected)) / left
            well, infected, clinic = jax.tree.map(lambda x: x * alive, (well, infected, clinic))
            updated.append((well + (np.arange(_COHORTS) == 0) * births, infected, clinic))
            counted.append((counts[hiv][0] + cases, counts[hiv][1] + clinic_cases))
        return (updated, counted), None

    def decade(groups: Any, _: None) -> tuple[Any, Any]:
        zero = [(jnp.zeros(()),) * 2] * 2
        (groups, counts), _ = jax.lax.scan(month, (groups, zero), np.arange(_DECADE, 0.0, -1))
        return jax.tree.map(lambda x: jnp.roll(x, 1, axis=-1), groups), counts

    groups, counts = jax.lax.scan(decade, [start(0), start(1)], length=(RUN_IN + MEASURED) // 10)
    cases, from_clinics = (jnp.stack([pair[i][-1] for pair in counts]) for i in (0, 1))
    ill = jnp.stack([group[1].ill.sum() for group in groups])
    return process.outputs(cases, from_clinics, people.sum()) | _contact(p, people, ill)


def _contact(p: Params, people: Any, ill: Any) -> dict[str, Any]:
    """Figures S3-S5: the percentage of each group's contact that is in clinics."""
    sizes = jnp.stack([people - ill, ill], axis=1)
    spent = 100 * sizes * process.clinic_time(p, people, ill)
    rows = {"": slice(None), "_no_hiv": 0, "_hiv": 1}
    columns = {"": slice(None), "_no_tb": 0, "_tb": 1}
    return {
        f"contact{a}{b}_pct": spent[row, column].sum()
        / jnp.maximum(sizes[row, column].sum(), 1e-300)
        for a, row in rows.items()
        for b, column in columns.items()
    }


TWIN = Model(simulate, units=process.UNITS, batch=8)
