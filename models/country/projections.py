"""Each country to 2035: as it is going, with better case finding, and with preventive treatment."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist
import xarray as xr

from tbcal import Analysis, Exhibit, Fit, Problem, Results, decision, plots

from .inputs import YEARS
from .model import projection
from .trends import FIRST_FITTED, HORIZON, TRENDS, periods_ahead

DRAWS = 400
MOST_PLOTTED = 6
SCENARIOS = {
    "base": {"finding": 0.0, "preventing": 0.0},
    "case_finding": {"finding": 1.0, "preventing": 0.0},
    "preventive_treatment": {"finding": 0.0, "preventing": 1.0},
}
_WORDS = dict(zip(SCENARIOS, ("Status quo", "Case finding", "Preventive treatment"), strict=True))
_EVENTS = {"incidence_per_100k": "cases", "mortality_per_100k": "deaths"}


class Projections:
    """The scenarios on the same draws. Each draw's trends go on as their prior says."""

    def __init__(
        self,
        problem: Problem,
        fits: Mapping[str, Fit],
        people: Mapping[str, np.ndarray],
        drawn: Mapping[str, Any],
        seed: int,
    ) -> None:
        self._last = int(problem.model.times[-1])
        shock = dist.Normal(np.zeros(periods_ahead(self._last)), 1.0)
        self._runs = decision.run_scenarios(
            problem,
            fits,
            SCENARIOS,
            model=projection(self._last),
            shared=drawn,
            by_place={f"{name}_shocks": shock for name in TRENDS},
            draws=DRAWS,
            seed=seed,
        ).outputs
        sizes = np.array([people[place][YEARS >= FIRST_FITTED] for place in fits])
        self._people = xr.DataArray(sizes, {"place": self._runs.place, "time": self._runs.time})

    @property
    def status_quo(self) -> xr.Dataset:
        """The outputs by place, draw and time."""
        return self._runs.sel(scenario="base")

    def analysis(self, names: Mapping[str, str]) -> Analysis:
        """Rates now and in 2035, and what each programme averts until then."""
        results: Results = {}
        exhibits = []
        places = [str(place) for place in self._runs.place.values]
        failed = self._runs["incidence_per_100k"].isnull().any(["scenario", "time"])
        for output, events in _EVENTS.items():
            rates = self._runs[output]
            counts = rates * self._people / 1e5
            total = counts.sum("place", skipna=False)
            each = {p: (rates.sel(place=p), counts.sel(place=p)) for p in places}
            each["all"] = (1e5 * total / self._people.sum("place"), total)
            for place, (rate, count) in each.items():
                sound = ~(failed.any("place") if place == "all" else failed.sel(place=place))
                rate, count = rate.isel(draw=sound.values), count.isel(draw=sound.values)
                results |= self._results(place, output, events, rate, count)
                plotted = place != "all" if len(places) <= MOST_PLOTTED else place == "all"
                if plotted:
                    exhibits.append(_plot(rate, place, names.get(place, "All countries"), output))
        now = self.status_quo["transmission"].sel(time=self._last)
        results |= {(p, "base", f"transmission_{self._last}"): now.sel(place=p) for p in places}
        notes = [
            f"The programmes begin in {self._last + 1}, and their sizes are assumptions. Totals "
            "treat the countries' errors as independent, so their intervals are too narrow."
        ]
        if lost := int(failed.sum()):
            notes.append(f"{lost} of {failed.size} projections failed, and are left out.")
        return Analysis(results=results, notes=notes, exhibits=exhibits)

    def _results(
        self, place: str, output: str, events: str, rate: xr.DataArray, count: xr.DataArray
    ) -> Results:
        ahead = count.sel(time=slice(self._last + 1, HORIZON)).sum("time")
        found = {("base", f"{output}_{self._last}"): rate.sel(scenario="base", time=self._last)}
        for name in SCENARIOS:
            found[name, f"{output}_{HORIZON}"] = rate.sel(scenario=name, time=HORIZON)
            if name != "base":
                averted = ahead.sel(scenario="base") - ahead.sel(scenario=name)
                found[name, f"{events}_averted"] = averted
        return {(place, *key): draws.to_numpy() for key, draws in found.items()}


def _plot(rate: xr.DataArray, place: str, name: str, output: str) -> Exhibit:
    by_draw = rate.transpose("scenario", "draw", "time")
    bands = {words: plots.band(by_draw.sel(scenario=s).to_pandas()) for s, words in _WORDS.items()}
    what = output.partition("_")[0]
    figure = plots.curves(bands, "year", f"{what} per 100,000 a year")
    caption = f"{name}: means and 95% intervals."
    return Exhibit(f"{what}_{place}", f"Projections to {HORIZON}", caption, figure)
