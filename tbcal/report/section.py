"""What the page says about one fit."""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..fits.fit import Fit
from . import fit_plots, sampler_plots
from .blocks import Picture, Table, number

_STATISTICS = {
    "ess": "Effective sample size",
    "max_rhat": "Largest R-hat",
    "divergences": "Divergences",
    "deepest_trees": "Trees at maximum depth",
    "bfmi": "Least energy BFMI",
    "thinning": "Thinning",
    "distinct_draws": "Distinct draws",
    "max_weight": "Largest weight",
    "pareto_k": "Pareto k",
    "log_evidence": "Log evidence",
    "log_evidence_se": "Its standard error",
    "log_density": "Log density at the mode",
    "starts_agreeing": "Starts that agree",
    "coverage": "Targets in their 95% interval",
    "elpd_loo": "LOO (elpd)",
    "model_runs": "Model runs",
    "failed_runs": "Failed runs",
    "solver_error": "Solver's relative error",
}
_SHARES = ("max_weight", "coverage")


@dataclass(frozen=True)
class Section:
    """One fit's part of a page."""

    title: str
    anchor: str
    fit: Fit
    statistics: dict[str, str]
    pictures: list[Picture]
    tables: dict[str, Table]


def section(fit: Fit, title: str, anchor: str, brief: bool = False) -> Section:
    """A brief section has only the plot of targets, which keeps a page of many places light."""
    checks = fit.diagnosis
    statistics = {
        words: f"{100 * value:.3g}%" if name in _SHARES else number(value)
        for name, words in _STATISTICS.items()
        if pd.notna(value := checks.statistics.get(name, math.nan))
    }
    if "solved_by" in checks.statistics:
        statistics["Solved by"] = checks.statistics["solved_by"]
    if "why" in fit.settings:
        statistics["Method"] = fit.settings["why"]
    parameters = checks.parameters.rename_axis("parameter").reset_index()
    parameters["prior"] = [describe_prior(fit, name) for name in parameters["parameter"]]
    if fit._is_point:
        parameters = parameters.drop(columns="median").rename(columns={"mean": "mode"})
    tables = {"Parameters": Table.of(_worded(parameters))}
    if len(checks.targets):
        targets = checks.targets.drop(columns=["tail", "log_likelihood"])
        tables["Targets"] = Table.of(_worded(targets.assign(source=fit.targets["source"])))
    return Section(title, anchor, fit, statistics, _pictures(fit, brief), tables)


def _worded(table: pd.DataFrame) -> pd.DataFrame:
    words = {"lower": "2.5%", "upper": "97.5%", "r_hat": "R-hat", "ess": "ESS", "mcse": "MCSE"}
    words |= {"predictive_lower": "predictive 2.5%", "predictive_upper": "predictive 97.5%"}
    words |= {"ess_tail": "tail ESS", "elpd_loo": "LOO", "loo_pareto_k": "LOO k"}
    rounded = dict.fromkeys(("residual", "loo_pareto_k", "elpd_loo", "narrowing"), 2)
    table = table.round(rounded | {"prior_quantile": 3, "ess": 0, "ess_tail": 0})
    return table.rename(columns=lambda name: words.get(name, name.replace("_", " ")))


def _pictures(fit: Fit, brief: bool) -> list[Picture]:
    count = len(fit.diagnosis.parameters)
    figures: list[tuple[Any, str]] = []
    if fit.tree["outputs"].data_vars:
        figures.append((fit_plots.targets, "The model against its targets."))
    if not brief:
        if fit.diagnosis.targets["residual"].count() > 4:
            figures.append((fit_plots.residuals, "Residuals. A cross is outside its 95% interval."))
        some = f" The {fit_plots.MOST_PRIORS} most narrowed." * (count > fit_plots.MOST_PRIORS)
        figures.append((fit_plots.priors, f"Prior and posterior, scaled to one height.{some}"))
        if count > 1 and not fit._is_point:
            figures.append(
                (
                    fit_plots.pairs,
                    "The most correlated pairs." if count > 4 else "Pairs of parameters.",
                )
            )
        if "importance" in fit.tree.children:
            figures.append((sampler_plots.weights, "The importance weights."))
        elif not fit._is_point:
            figures.append((sampler_plots.traces, "The chains, which should overlap like noise."))
    return [Picture.of(plot(fit), caption) for plot, caption in figures]


def describe_prior(fit: Fit, name: str) -> str:
    """A prior as its family and arguments."""
    priors = fit._described("priors")
    prior = priors.get(name) or priors[name.rpartition("[")[0]]
    arguments = (number(v) for v in prior["arguments"].values() if isinstance(v, int | float))
    return f"{prior['family']}({', '.join(arguments)})"
