"""Section S8: which test should examine people a year after their treatment."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tbcal import Estimate

DRAWS = 1000
ALGORITHMS = ("xpert", "culture", "by_hiv", "confirmed")


def screen(p: Mapping[str, Any], algorithm: str) -> dict[str, Any]:
    """Predictive values and costs. `confirmed` follows a positive Xpert by a culture."""
    positive: dict[bool, Any] = {True: 0.0, False: 0.0}  # by whether the person has TB
    cost = 0.0
    for ill, share in ((True, p["recurrence"]), (False, 1 - p["recurrence"])):
        with_hiv = p["hiv_with_tb" if ill else "hiv_without_tb"]
        for status, people in (("hiv", share * with_hiv), ("negative", share * (1 - with_hiv))):
            chance = {
                test: p[f"{test}_sensitivity_{status}"]
                if ill
                else 1 - p[f"{test}_specificity_{status}"]
                for test in ("xpert", "culture")
            }
            culture_first = algorithm == "culture" or (algorithm, status) == ("by_hiv", "hiv")
            first = "culture" if culture_first else "xpert"
            found, cost = people * chance[first], cost + people * p[f"cost_{first}"]
            if algorithm == "confirmed":
                found, cost = found * chance["culture"], cost + found * p["cost_culture"]
            positive[ill] = positive[ill] + found
    flagged = positive[True] + positive[False]
    return {
        "ppv_pct": 100 * positive[True] / flagged,
        "npv_pct": 100 * (1 - p["recurrence"] - positive[False]) / (1 - flagged),
        "cost_per_1000": 1000 * cost,
        "cost_per_case": cost / positive[True],
    }


def table_s19(priors: Mapping[str, Any], seed: int) -> dict[tuple[str, str, str], Estimate]:
    """Medians and 95% intervals over uniform draws, as in the paper."""
    rng = np.random.default_rng(seed)
    p = {
        k: v if isinstance(v, float) else rng.uniform(v.low, v.high, DRAWS)
        for k, v in priors.items()
    }
    return {
        ("all", f"screening_{algorithm}", name): Estimate.of(draws)._replace(
            mean=float(np.median(draws))
        )
        for algorithm in ALGORITHMS
        for name, draws in screen(p, algorithm).items()
    }
