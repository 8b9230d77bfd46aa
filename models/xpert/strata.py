"""The model's states: 8 of TB, by 7 of HIV, by 5 strains, by 2 histories of treatment."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from tbcal import Strata

Params = Mapping[str, Any]

CD4 = ("high", "mid", "low")  # above 350, 200 to 350, below 200
ON_ART = tuple(f"art_{band}" for band in CD4)  # by the count when ART began
STRAINS = ("sensitive", "inh", "rif", "mdr", "xdr")
MULTIDRUG = ("mdr", "xdr")
STRATA = Strata(history=("new", "retreated"), strain=STRAINS, hiv=("negative", *CD4, *ON_ART))
by = STRATA.by

SMEARS = ("negative", "positive")
PROVIDERS = ("dots", "other")
ACTIVE = tuple(f"smear_{smear}" for smear in SMEARS)
TREATED = {provider: tuple(f"{provider}_{smear}" for smear in SMEARS) for provider in PROVIDERS}
# The never infected have no strain and no history, so 63 of the 560 states need no place.
COMPARTMENTS = {"susceptible": ("hiv",)} | dict.fromkeys(
    ("latent", *ACTIVE, *TREATED["dots"], *TREATED["other"]), ("history", "strain", "hiv")
)


def by_hiv(p: Params, name: str) -> Any:
    """A feature of TB's natural history. ART undoes a share of what HIV does to it."""
    without, untreated = p[f"{name}_negative"], [p[f"{name}_{band}"] for band in CD4]
    on_art = [p["art_effect"] * without + (1 - p["art_effect"]) * value for value in untreated]
    return by(hiv=[without, *untreated, *on_art])


def ramp(time: Any, start: Any, end: Any) -> Any:
    """Zero until `start`, rising steadily to one at `end`."""
    return jnp.clip((time - start) / (end - start), 0.0, 1.0)
