"""Several fits side by side."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..errors import InputError
from .fit import Fit

_FIGURES = ["ess", "model_runs", "coverage", "log_evidence", "log_evidence_se", "elpd_loo"]


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """A row a fit: verdicts, effective sample size, evidence and LOO.

    Where all were fitted to the same observations, `log_bayes_factor` and `elpd_difference` set
    each against the best. Otherwise they are NaN, since the figures cannot be compared.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise InputError("`compare` takes a dict of fits by name.")
    checks = {name: fit.diagnosis for name, fit in fits.items()}
    table = pd.DataFrame.from_dict({n: c.statistics for n, c in checks.items()}, orient="index")
    table = table.reindex(columns=_FIGURES)
    table.insert(0, "method", [fit.method for fit in fits.values()])
    table.insert(1, "convergence", [check.convergence_verdict for check in checks.values()])
    table.insert(2, "agreement", [check.agreement_verdict for check in checks.values()])
    table[["log_bayes_factor", "elpd_difference", "elpd_difference_se", "loo_unreliable"]] = np.nan

    key = ["output", "time", "value"]
    targets = {n: c.targets.sort_values(key, ignore_index=True) for n, c in checks.items()}
    if not all(t[key].equals(next(iter(targets.values()))[key]) for t in targets.values()):
        return table
    table["log_bayes_factor"] = table["log_evidence"] - table["log_evidence"].max()
    if table["elpd_loo"].notna().any():
        best = targets[table["elpd_loo"].idxmax()]["elpd_loo"]
        for name, own in targets.items():
            gaps = (own["elpd_loo"] - best).to_numpy()
            table.loc[name, "elpd_difference"] = gaps.sum()
            table.loc[name, "elpd_difference_se"] = np.sqrt(len(gaps) * gaps.var())
            table.loc[name, "loo_unreliable"] = (own["loo_pareto_k"] > 0.7).sum()
    return table
