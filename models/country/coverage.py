"""Whether each country's fit converged and passes through its targets, and if not, why."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tbcal import Analysis, Exhibit, Fit, Indicators

from .targets import HALF_INTERVAL

MIN_ESS, MIN_SHARE = 400, 0.9
LARGEST = 115  # countries by cases, as in the published effort with hmer


def assess(fits: Mapping[str, Fit], who: Indicators) -> Analysis:
    """A row a country, with the most cases first."""
    cases = who.table[who.table["indicator"] == "incident_cases"]
    latest = cases[cases["time"] == cases["time"].max()].set_index("place")["value"]
    order = sorted(fits, key=lambda place: -latest.get(place, 0))
    table = pd.DataFrame([{"place": p, "country": who.names[p], **_row(fits[p])} for p in order])
    groups = {f"the {len(fits)} fitted": table}
    if set(largest := latest.nlargest(LARGEST).index) != set(fits) and len(fits) >= LARGEST:
        words = f"the {LARGEST} with the most cases"
        groups[words] = table.set_index("place").reindex(largest).fillna({"passes": False})
    counts = " and ".join(
        f"{int(rows['passes'].sum())} of {words}" for words, rows in groups.items()
    )
    note = (
        f"Countries that reach an ESS of {MIN_ESS}, with a median inside {MIN_SHARE:.0%} of their "
        f"targets' intervals: {counts}. Those intervals are WHO's, widened by the model's assumed "
        "discrepancy. A series without bounds has its own scatter in their place."
    )
    caption = (
        "Inside: targets whose 95% interval, as fitted, holds the model's median. Meets WHO's: "
        "targets with published bounds that the model's 95% band overlaps."
    )
    exhibits = [
        Exhibit("coverage", "Fit by country", caption, table.drop(columns="why not"), "fit")
    ]
    if len(missed := table.loc[~table["passes"], ["place", "country", "why not"]]):
        exhibits.insert(
            0, Exhibit("misses", "Fit by country", "Why these do not pass.", missed, "fit")
        )
    return Analysis(results={}, notes=[note], exhibits=exhibits)


def _row(fit: Fit) -> dict[str, Any]:
    targets = fit.targets
    fitted = fit.tree["fitted"]["targets"].to_numpy().reshape(-1, len(targets))
    low, median, high = np.quantile(fitted, [0.025, 0.5, 0.975], axis=0)
    logs, sd = targets["likelihood"] == "lognormal", pd.to_numeric(targets["sd"], errors="coerce")
    with np.errstate(all="ignore"):
        gap = np.log(median / targets["value"]).where(logs, median - targets["value"])
    inside = (gap.abs() <= HALF_INTERVAL * sd).where(sd.notna(), fit.diagnosis.targets["covered"])
    meets = (low <= targets["upper"]) & ~(high < targets["lower"])
    ess = fit.diagnosis.statistics["ess"]
    reasons = [] if ess >= MIN_ESS else [f"The ESS is only {ess:.0f}."]
    if inside.mean() < MIN_SHARE:
        reasons += _misses(targets.assign(missed=~inside.astype(bool)))
    return {
        "passes": not reasons,
        "ESS": round(ess, 0),
        "inside, %": round(100 * inside.mean(), 1),
        "meets WHO's, %": round(100 * meets[targets["upper"].notna()].mean(), 1),
        "why not": " ".join(reasons),
    }


def _misses(targets: pd.DataFrame) -> list[str]:
    """The series that are missed most, each with its sharpest move."""
    sentences = []
    counts = targets.groupby("output")["missed"].sum().sort_values(ascending=False)
    for output, count in counts[counts >= counts.max() / 2].items():
        values = targets[targets["output"] == output].set_index("time")["value"].sort_index()
        sentence = f"It misses {output} in {count} of {len(values)} years"
        moves = np.log(values[values > 0]).diff().abs().dropna()
        if len(moves) and moves.max() > np.log(1.3):
            year = moves.idxmax()
            before = values[values > 0].shift()[year]
            sentence += (
                f": the series jumps from {before:.3g} to {values[year]:.3g} in {year:.0f}, which "
                "the model's four-year trends cannot follow"
            )
        else:
            sentence += (
                ", although that series is smooth: it conflicts with the others or the priors"
            )
        sentences.append(f"{sentence}.")
    return sentences
