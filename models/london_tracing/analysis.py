"""The paper's analyses, on the posterior of the inputs that it did not publish.

As in the paper, a figure is computed at the known inputs' central values, and its interval comes
from 10,000 draws of them.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from tbcal import (
    Analysis,
    Answer,
    CostEffectiveness,
    Estimate,
    Exhibit,
    Fit,
    Problem,
    Results,
    Stakes,
    decision,
    plots,
    read_priors,
)

from . import inputs
from .model import AT_ANY_R, INDEXES, LEVELS, UNITS, screening

DRAWS = 10_000
KINDS = {"ptb": "pulmonary", "etb": "extrapulmonary"}


def bounded(priors: Mapping[str, Any]) -> dict[str, Any]:
    """Cut normal priors off at zero, shares at 1, and traced cases' illness at that of the rest."""
    cut = dict(priors)
    for name, prior in priors.items():
        if isinstance(prior, dist.Normal):
            high = 1.0 if name.startswith(("start", "complete")) else None
            if name.endswith("traced") and (
                passive := priors.get(name.replace("traced", "passive"))
            ):
                high = passive.mean
            cut[name] = dist.TruncatedNormal(prior.loc, prior.scale, low=0.0, high=high)
    return cut


class Economics:
    """Every scenario, at central values and over draws."""

    def __init__(self, problem: Problem, fit: Fit, drawn: Mapping[str, Any], seed: int) -> None:
        self._problem, self._fit, self._drawn, self._seed = problem, fit, drawn, seed
        self._fixed = problem.fixed
        self._base = self._fixed | fit.draws.mean().to_dict()
        self._levels = sorted({*LEVELS, self._fixed["r"]})
        for index in INDEXES:
            screening(self._base, index, self._fixed["r"])  # refuses an r at which F reaches 1
        scenarios = {f"r{r:g}": {"r": r} for r in self._levels}
        scenarios |= {f"{name}_j": r | {"discount_rate": 0.015} for name, r in scenarios.items()}
        self._central, self._varied = self._run(scenarios), self._run(scenarios, drawn)

    def _run(
        self,
        scenarios: Mapping[str, Any],
        drawn: Mapping[str, Any] | None = None,
        draws: int = DRAWS,
    ) -> decision.ScenarioRuns:
        return decision.run_scenarios(
            self._problem,
            self._fit,
            scenarios,
            model=AT_ANY_R,
            shared=bounded(drawn or {}),
            draws=draws if drawn else None,
            seed=self._seed,
        )

    def results(self) -> Results:
        """Tables I and J, the thresholds, the two groups by birthplace, and the inputs' checks."""
        found: Results = {}
        runs = (self._central, self._varied)
        for index in INDEXES:
            for level in (f"r{r:g}" for r in self._levels):
                key = ("all", f"{index}_{level}")
                for quantity in UNITS:
                    found[*key, quantity] = _estimate(*runs, index, level, quantity)
                for quantity in ("qalys", "cost", "icer"):
                    found[*key, f"{quantity}_at_1_5_pct"] = _estimate(
                        *runs, index, f"{level}_j", quantity
                    )
                cost, qalys = (
                    self._varied.table(f"{index}_{q}")[level].dropna() for q in ("cost", "qalys")
                )
                found[*key, "icer_over_draws"] = Estimate.ratio(cost, qalys)
            found["all", index, "threshold_r"] = _estimate(*runs, index, "r0", "threshold_r")
        for group in ("uk_born", "non_uk_born"):
            found |= self._group(group)
        costs = inputs.unit_costs(self._base["early_stoppers"])
        checks = {f"cost_of_{service}": cost for service, cost in costs.items()}
        checks["discount_factor"] = inputs.discount_factor(self._base["discount_rate"])
        checks["lifetime_qalys"], checks["lifetime_qalys_if_tb_kills"] = inputs.lifetime_qalys()
        checks["styblo_infections"] = inputs.styblo(1.0, self._base["days_ptb"])
        return found | {("all", "base", name): value for name, value in checks.items()}

    def _group(self, group: str) -> Results:
        """Table M or N in place of the inputs for all cases."""
        rows = inputs.TABLES[group].set_index("name")
        levels = {f"r{r:g}": {"r": r} for r in LEVELS}
        central = self._run({name: r | rows["value"].to_dict() for name, r in levels.items()})
        # A calibrated input is replaced by its own draw, and so needs no assumed error.
        own = read_priors(inputs.TABLES / f"{group}.csv")
        calibrated = [name for name in own if name in self._fit.draws]
        drawn = {k: v for k, v in self._drawn.items() if k.removesuffix("_error") not in own}
        drawn |= {f"own_{k}" if k in calibrated else k: v for k, v in own.items()}
        swaps = {name: lambda p, name=name: p[f"own_{name}"] for name in calibrated}
        varied = self._run({name: r | swaps for name, r in levels.items()}, drawn)
        found: Results = {}
        for index in INDEXES:
            for level in levels:
                found["all", f"{index}_{level}_{group}", "icer"] = _estimate(
                    central, varied, index, level, "icer"
                )
            found["all", f"{index}_{group}", "threshold_r"] = _estimate(
                central, varied, index, "r0", "threshold_r"
            )
        return found

    def _choice(self) -> CostEffectiveness:
        costs, effects = (
            pd.DataFrame({k: self._varied.table(f"{k}_{q}")["r1"] for k in INDEXES}).dropna()
            for q in ("cost", "qalys")
        )
        return CostEffectiveness(*map(_strategies, (costs, effects)))

    def conclusion(self, found: Results) -> Analysis:
        """The choice at r = 1, and the r at which each group's screening would pay."""
        cea, worth = self._choice(), self._base["threshold"]
        best = cea.acceptability_frontier(worth).iloc[0]
        sentences = [
            f"At £{worth:,.0f} a QALY, the best choice is \u201c{best['strategy']}\u201d, with "
            "a chance "
            f"of {best['probability']:.0%}. That is if each case infects one person a month (r "
            "= 1)."
        ]
        sentences += [
            f"Screening the contacts of {KINDS[index]} TB costs "
            f"{found['all', f'{index}_r1', 'icer_over_draws'].words('£ a QALY')}. At the inputs' "
            "central values it meets the threshold once r is "
            f"{found['all', index, 'threshold_r'].words()}."
            for index in INDEXES
        ]
        return Analysis(
            results=found,
            answer=Answer(sentences, figure="icer_by_r"),
            stakes=[Stakes(self._varied, {"London": cea.net_benefit(worth)}, "£ a year")],
            labels={
                f"{index}_r{r:g}{group}": f"{KINDS[index]}, r = {r:g}{words}"
                for index in INDEXES
                for r in self._levels
                for group, words in (
                    ("", ""),
                    ("_uk_born", ", UK-born"),
                    ("_non_uk_born", ", born abroad"),
                )
            },
        )

    def exhibits(self) -> list[Exhibit]:
        """The ICER along r; and at r = 1, the choice of whose contacts to screen."""
        cea = self._choice()
        draws, wtp = self._varied.inputs["London"].loc[cea.costs.index], self._base["threshold"]
        worth = pd.Series(
            {"everything (EVPI)": cea.evpi(wtp)}
            | {n: cea.evppi(draws[n], wtp) for n in self._drawn}
        )
        worth = worth.nlargest(8).rename_axis("learning about").to_frame("£ a year")
        ranges = {n: tuple(draws[n].quantile([0.025, 0.975])) for n in self._drawn}
        base = {name: self._base[name] for name in ranges}
        fixed = self._base | {"r": 1.0}
        swings = decision.one_way(lambda rows: AT_ANY_R.run(rows, fixed)["etb_icer"], base, ranges)
        value, sensitivity = "Value for money", "Sensitivity"
        return [
            Exhibit(
                "icer_by_r",
                value,
                "The cost of a QALY by screening the contacts of pulmonary (PTB) and "
                "extrapulmonary (ETB) TB: medians and 95% intervals. The dotted line is the "
                "threshold.",
                self._along_r(),
            ),
            Exhibit(
                "plane",
                value,
                "At r = 1.",
                plots.plane(cea, "no screening", "£ a year", "QALYs gained"),
            ),
            Exhibit(
                "acceptability",
                value,
                "At r = 1.",
                plots.acceptability(cea, np.linspace(0, 150_000, 76), "£ a QALY"),
            ),
            Exhibit(
                "frontier",
                value,
                "At r = 1, by means over all draws",
                cea.table(),
            ),
            Exhibit("information", value, "The value of information at the threshold", worth),
            Exhibit(
                "tornado", sensitivity, "ETB at r = 1.", plots.tornado(swings, "ICER (£ a QALY)")
            ),
            Exhibit(
                "table_l",
                sensitivity,
                "Squared correlations with the ICER, beside Table L",
                self._table_l(),
            ),
        ]

    def _along_r(self) -> Any:
        levels = np.arange(0, 4.01, 0.25)
        runs = self._run({f"{r:g}": {"r": r} for r in levels}, self._drawn, 2000)
        series = {}
        for index in INDEXES:
            icers = runs.table(f"{index}_icer").set_axis(levels, axis=1)
            icers = icers.loc[:, icers.isna().mean() < 0.025]  # beyond this, F often reaches 1
            series[f"Contacts of {index.upper()}"] = plots.band(icers).assign(mean=icers.median())
        return plots.curves(
            series, "r (infections a month)", "ICER (£ a QALY)", self._base["threshold"]
        )

    def _table_l(self) -> pd.DataFrame:
        ours = {}
        for index in INDEXES:
            for level in (f"r{r:g}" for r in LEVELS):
                icers = self._varied.table(f"{index}_icer")[level].dropna()
                draws = self._varied.inputs["London"].loc[icers.index]
                ours[f"{index}_{level}"] = decision.squared_correlations(draws, icers)
        long = pd.concat(ours, names=["scenario"]).round(2).rename("ours").reset_index()
        table = long.merge(inputs.TABLES["table_l"], how="left").drop(columns="source")
        return table[(table["ours"] > 0) | (table["published"] > 0)]


def _strategies(by_index: pd.DataFrame) -> pd.DataFrame:
    choices = {"pulmonary cases' contacts": by_index["ptb"], "all contacts": by_index.sum(axis=1)}
    return pd.DataFrame({"no screening": 0.0, **choices})


def _estimate(
    central: decision.ScenarioRuns,
    varied: decision.ScenarioRuns,
    index: str,
    scenario: str,
    quantity: str,
) -> Estimate:
    """Draws in which F reaches 1 have no value, and are left out of the interval."""

    def draws(runs: decision.ScenarioRuns, name: str) -> pd.Series:
        return runs.table(f"{index}_{name}")[scenario].dropna()

    mean = draws(central, quantity).mean()
    if quantity == "icer":
        mean = Estimate.ratio(draws(central, "cost"), draws(central, "qalys")).mean
    return Estimate.of(draws(varied, quantity))._replace(mean=mean)
