"""The tables and figures of the decision about IPT."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from tbcal import CostEffectiveness, Exhibit, plots


def budget(enrolment: pd.DataFrame, covered: pd.Series, risk: float) -> list[Exhibit]:
    """Who can have continuous IPT. `enrolment` has the districts in order of TB incidence."""
    counts = np.arange(1, len(enrolment) + 1)
    columns = {"drawn once": "risk_drawn_once", "drawn by district": "risk_drawn_by_district"}
    series = {
        f"IPT parameters {how}": pd.DataFrame({"mean": enrolment[column].to_numpy()}, counts)
        for how, column in columns.items()
    }
    figure = plots.curves(
        series, "districts, by TB incidence", "chance of exceeding the budget", risk
    )
    chances = covered.value_counts(normalize=True).sort_index().rename_axis("districts")
    heading = "The budget"
    return [
        Exhibit(
            "budget_risk", heading, "Continuous IPT; the dotted line is the risk accepted.", figure
        ),
        Exhibit("enrolment", heading, "Districts in order of TB incidence", enrolment),
        Exhibit(
            "districts_covered",
            heading,
            "Districts covered by the paper's rule, which skips any that no longer fits",
            chances.to_frame("chance"),
        ),
    ]


def value(programmes: Mapping[str, xr.Dataset], cost: float) -> list[Exhibit]:
    """What the affordable programmes avert, and for what. Each holds its change from the base."""
    series = {
        name: plots.band(0 - added["tb_cases"].to_pandas()) for name, added in programmes.items()
    }
    ends = {name: added.isel(time=-1) for name, added in programmes.items()}
    costs = pd.DataFrame({"base": 0.0} | {k: cost * end["ipt_years"] for k, end in ends.items()})
    effects = pd.DataFrame({"base": 0.0} | {k: 0 - end["tb_cases"] for k, end in ends.items()})
    cea = CostEffectiveness(costs, effects)
    wtp = np.linspace(0, 30_000, 121)
    heading = "Value for money"
    return [
        Exhibit(
            "cases_averted",
            heading,
            "Means and 95% intervals.",
            plots.curves(series, "year", "TB cases averted since 2018"),
        ),
        Exhibit(
            "plane",
            heading,
            "Twelve years of drugs alone, undiscounted.",
            plots.plane(cea, "base", "US$", "TB cases averted"),
        ),
        Exhibit(
            "acceptability",
            heading,
            "By the worth of a case averted.",
            plots.acceptability(cea, wtp, "US$ a case"),
        ),
        Exhibit("frontier", heading, "US$ for each TB case averted", cea.table()),
    ]
