"""What Xpert would cost and avert, and what that depends on."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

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
)

from . import inputs
from .model import PROJECTION
from .outcomes import MAIN, RUNS, SCENARIOS, USUAL, added, icer

_WORTH = 1000  # US$ a DALY
_COVERAGE = {
    "later_culture_new": [0, 0.2, 0.4, 0.6, 0.8, 1],
    "later_culture_retreated": [0.4, 0.6, 0.8, 1],
    "later_dst_retreated": [0.4, 0.8, 1],
}


class Projections:
    """Each country's posterior, run to 2032. As in the paper, countries draw their inputs apart."""

    def __init__(
        self, problem: Problem, fits: Mapping[str, Fit], drawn: Mapping[str, Any], seed: int
    ) -> None:
        self._fixed = {place: problem.at(place).fixed | USUAL for place in fits}
        scenarios = {name: USUAL | changes for name, changes in RUNS.items()}
        self._runs = runs = [
            decision.run_scenarios(
                problem,
                {place: fit},
                scenarios,
                model=PROJECTION,
                by_place={**drawn, **inputs.unit_costs(place)},
                seed=seed,
            )
            for place, fit in fits.items()
        ]
        self._draws = {place: run.inputs[place] for place, run in zip(fits, runs, strict=True)}
        self._outputs = {
            place: run.outputs.sel(place=place, drop=True)
            for place, run in zip(fits, runs, strict=True)
        }
        self._outputs["all"] = xr.concat(list(self._outputs.values()), "place").sum(
            "place", skipna=False
        )

    def report(self) -> Analysis:
        """The results, and the tables and figures that go with them."""
        results: Results = {}
        for place in self._outputs:
            results |= self._results(place)
        one_way = {place: self._one_way(place) for place in self._draws}
        for place, table in one_way.items():
            results[place, "xpert", "icer_at_posterior_mean"] = table["at_base"].iloc[0]
        for name in ("xpert", "xpert_20_years"):
            results["all", name, "chance_best_at_1000"] = self._cea(name).acceptability(_WORTH)[
                "xpert"
            ]
        benefits = {place: self._cea("xpert", place).net_benefit(_WORTH) for place in self._draws}
        return Analysis(
            results=results,
            exhibits=[*self._value(), *self._sensitivity(one_way)],
            answer=self._answer(results),
            stakes=[Stakes(self._runs, benefits, "US$")],
        )

    def _answer(self, results: Results) -> Answer:
        def said(place: str, quantity: str, unit: str) -> str:
            return Estimate.of(results[place, "xpert", quantity]).words(unit)

        count, chance = len(self._draws), results["all", "xpert", "chance_best_at_1000"]
        where = f"the {count} countries together" if count > 1 else next(iter(self._draws))
        return Answer(
            [
                f"In {where}, Xpert costs {said('all', 'icer', 'US$ per DALY averted')} over "
                "ten years.",
                f"It averts {said('all', 'tb_cases_averted', 'TB cases')} and "
                f"{said('all', 'tb_deaths_averted', 'deaths with TB')}, and adds "
                f"{said('all', 'added_cost', 'US$')} to costs, at US$30 a test.",
                f"If a DALY is worth US${_WORTH:,}, the chance that it repays its cost is "
                f"{chance:.0%}.",
            ],
            figure="plane",
            by_place={
                place: f"Xpert costs {said(place, 'icer', 'US$ per DALY averted')} here."
                for place in self._draws
            },
            overview=[("xpert", "icer"), ("xpert", "tb_cases_averted")],
        )

    def _added(self, place: str, name: str) -> dict[str, Any]:
        return added(self._outputs[place].sel(scenario=SCENARIOS[name].run), SCENARIOS[name])

    def _results(self, place: str) -> Results:
        found: Results = {}
        for name in SCENARIOS:
            change = self._added(place, name)
            found[place, name, "icer"] = Estimate.ratio(
                change["added_cost"], change["dalys_averted"]
            )
            wanted = (
                change if name in ("xpert", "xpert_20_years") else ("added_cost", "dalys_averted")
            )
            found |= {(place, name, quantity): change[quantity] for quantity in wanted}
        further, usual = self._added(place, "south_african"), self._added(place, "xpert")
        gaps = (further[name] - usual[name] for name in ("added_cost", "dalys_averted"))
        found[place, "south_african_against_xpert", "icer"] = Estimate.ratio(*gaps)
        main = self._outputs[place].sel(scenario="xpert")
        for scenario, arm in (("base", "base_"), ("xpert", "")):
            for year in (2022, 2032):
                end = main.sel(time=year)
                for quantity in ("tb", "mdr", "xdr"):
                    name = f"prevalent_{quantity}".removesuffix("_tb")
                    rate = 1e5 * end[arm + name] / end[f"{arm}adults"]
                    found[place, scenario, f"{quantity}_prevalence_per_100k_{year}"] = (
                        rate.to_numpy()
                    )
        for name in ("tb_cases", "deaths_with_tb"):
            found[place, "base", f"{name}_10_years"] = (
                main[f"base_{name}"].sel(time=2022).to_numpy()
            )
        return found

    def _cea(self, name: str, place: str = "all") -> CostEffectiveness:
        change = self._added(place, name)
        return CostEffectiveness(
            *(
                pd.DataFrame({"base": 0.0, "xpert": change[q]})
                for q in ("added_cost", "dalys_averted")
            )
        )

    def _value(self) -> list[Exhibit]:
        wtp, main = np.linspace(0, 2500, 101), self._outputs["all"].sel(scenario="xpert")
        chances = {
            name: self._cea(name).acceptability(wtp)["xpert"].to_frame("mean") for name in MAIN
        }
        heading = "Xpert in all countries"
        exhibits = []
        for name, words in (("prevalent", "TB"), ("prevalent_mdr", "MDR-TB")):
            arms = {
                label: plots.band((1e5 * main[arm + name] / main[f"{arm}adults"]).to_pandas())
                for label, arm in (("status quo", "base_"), ("Xpert", ""))
            }
            figure = plots.curves(arms, "year", f"untreated {words} per 100,000 adults")
            exhibits.append(Exhibit(name, heading, "Means and 95% intervals.", figure))
        curves = plots.curves(
            chances, "willingness to pay (US$ a DALY)", "chance that Xpert is best"
        )
        plane = plots.plane(self._cea("xpert"), "base", "US$", "DALYs averted", _WORTH)
        return [
            *exhibits,
            Exhibit(
                "plane",
                heading,
                "Ten years, at US$30 a test. Each dot is a draw; the dashed line is "
                f"US${_WORTH:,} a DALY.",
                plane,
            ),
            Exhibit("acceptability", heading, "Ten years and $30, unless named otherwise.", curves),
        ]

    def _run(self, place: str, rows: pd.DataFrame) -> xr.Dataset:
        """Rows of parameters, always with the same columns so that they share a compilation."""
        return PROJECTION.run(rows, self._fixed[place])

    def _base(self, place: str) -> dict[str, float]:
        fixed = {name: self._fixed[place][name] for name in ("discount_rate", *_COVERAGE)}
        return self._draws[place].mean().to_dict() | fixed

    def _one_way(self, place: str) -> pd.DataFrame:
        """Tables 3A-E: each parameter a posterior sd either side of its mean."""
        draws = self._draws[place]
        ranges = {
            n: (max(v.mean() - v.std(), v.min()), min(v.mean() + v.std(), v.max()))
            for n, v in draws.items()
        }
        ranges["discount_rate"] = (0.0, 0.1)
        return decision.one_way(
            lambda rows: icer(self._run(place, rows)), self._base(place), ranges
        )

    def _three_way(self, place: str) -> pd.DataFrame:
        """Figure S4: the status quo's use of culture and susceptibility tests."""

        def quantity(name: str) -> pd.Series:
            return decision.multi_way(
                lambda rows: added(self._run(place, rows))[name], self._base(place), _COVERAGE
            )

        table = pd.DataFrame({name: quantity(name) for name in ("added_cost", "dalys_averted")})
        table["icer"] = (table["added_cost"] / table["dalys_averted"]).where(
            table["dalys_averted"] > 0
        )
        return table.rename_axis([name.removeprefix("later_") for name in _COVERAGE])

    def _sensitivity(self, one_way: Mapping[str, pd.DataFrame]) -> list[Exhibit]:
        shown = "South Africa" if "South Africa" in one_way else next(iter(one_way))
        correlations = {
            place: decision.partial_rank_correlations(
                draws, icer(self._outputs[place].sel(scenario="xpert"))
            )
            for place, draws in self._draws.items()
            if len(draws.drop_duplicates()) > len(draws.columns) + 2
        }
        three_way = {place: self._three_way(place) for place in self._draws}
        heading = "Sensitivity"
        grid = three_way[shown]["icer"].xs(0.8, level="dst_retreated").unstack("culture_new")
        exhibits = [
            Exhibit(
                "tornado",
                heading,
                f"{shown}, at posterior means.",
                plots.tornado(one_way[shown], "ICER (US$ a DALY)", 15),
            ),
            Exhibit(
                "culture",
                heading,
                f"{shown}, by the status quo's use of culture. Blank: Xpert averts no DALYs.",
                plots.heat_map(grid, "ICER (US$ a DALY)"),
            ),
        ]
        if shown == "South Africa":
            beside = inputs.TABLES["table_3d"].drop(columns="source").set_index("parameter")
            beside = beside.join(one_way[shown][["at_low", "at_high"]])
            slopes = (
                np.sign(beside[f"{p}at_high"] - beside[f"{p}at_low"]) for p in ("published_", "")
            )
            beside["same_direction"] = np.equal(*slopes)
            exhibits.append(
                Exhibit("table_3d", heading, "South Africa's ICER beside Table 3D", beside)
            )
        tables = {
            "one_way": ("One-way analysis", one_way),
            "rank_correlations": ("Partial rank correlations with the ICER", correlations),
            "three_way": ("Three-way analysis", three_way),
        }
        return exhibits + [
            Exhibit(name, heading, caption, pd.concat(parts, names=["place"]))
            for name, (caption, parts) in tables.items()
            if parts
        ]
