"""The study's tables, as the model takes them."""

from typing import Any

import numpy as np

from tbcal import InputError, Tables, TimeSeries, read_series

TABLES = Tables("tbcal.targets.malawi_ipt")
COUNTRY = "Malawi"

# What stage one fits, as the paper has it (appendix 3, Table 3).
PAPER_STAGE_ONE = {
    "reactivation_hiv": 0.1371,
    "fast_progression_hiv": 0.8443,
    "tb_mortality_hiv": 1.006,
    "case_detection": 0.3,
    "art_uptake": 1.0,
}
WHO_DETECTION = 0.57  # in 2017, from the Global TB Database of 2025
IPT_PARAMETERS = (
    *("ipt_offer", "secondary_ipt", "ipt_refusal"),
    *("ipt_adherence", "ipt_cure", "ipt_risk_ratio"),
)


def hiv_incidence() -> TimeSeries:
    """New HIV infections per 1,000 adults a year."""
    return read_series(TABLES / "hiv_incidence.csv", "step")


def populations(source: str) -> dict[str, dict[str, Any]]:
    """Each place's adults through time: growing through the two censuses, or as in the paper."""
    columns = {"census": ["adults_2008", "adults_2018"], "paper": ["paper", "paper"]}
    if source not in columns:
        raise InputError(f"`populations` must be census or paper, not {source!r}.")
    table = TABLES["populations"].set_index("place")[columns[source]]
    years = np.arange(1990, 2019)
    return {
        str(place): {
            "adults": TimeSeries(years + 0.5, first * (last / first) ** ((years - 2008) / 10))
        }
        for place, (first, last) in zip(table.index, table.to_numpy(), strict=True)
    }
