"""The posterior of each parameter."""

import numpy as np
import pandas as pd

from ..contents import Contents


def summarise(fit: Contents) -> pd.DataFrame:
    """A row a parameter. An importance sample's ESS is that of its weights, not of its draws."""
    draws = fit.draws
    table = pd.DataFrame({"mean": draws.mean(), "sd": draws.std(), "median": draws.median()})
    table["lower"], table["upper"] = draws.quantile(0.025), draws.quantile(0.975)
    table.index.name = "parameter"
    if fit._is_point:
        table[["lower", "upper"]] = np.nan
    elif "ess" in fit._facts:
        table["ess"] = fit._facts["ess"]
        table["mcse"] = table["sd"] * np.sqrt(1 / table["ess"] + 1 / len(draws))
    else:
        from arviz_stats.base import array_stats

        chains = np.stack(list(fit._columns("posterior").values()))
        with np.errstate(all="ignore"):
            table["ess"] = array_stats.ess(chains, method="bulk")
            table["ess_tail"] = array_stats.ess(chains, method="tail", prob=(0.05, 0.95))
            table["mcse"] = array_stats.mcse(chains)
            table["r_hat"] = array_stats.rhat(chains)
    return table
