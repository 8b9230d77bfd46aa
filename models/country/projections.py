"""Each country to 2035: as it is going, with better case finding, and with preventive treatment."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import numpyro.distributions as dist
import xarray as xr

from tbcal import Analysis, Answer, Estimate, Exhibit, Fit, Problem, Results, decision, plots

from .inputs import YEARS
from .model import projection
from .trends import FIRST_FITTED, HORIZON, TRENDS, periods_ahead

DRAWS = 400
MOST_PLOTTED = 6
_MOST_FAILED = 0.02  # of a country's projections
SCENARIOS = {
    "base": {"finding": 0.0, "preventing": 0.0},
    "case_finding": {"finding": 1.0, "preventing": 0.0},
    "preventive_treatment": {"finding": 0.0, "preventing": 1.0},
}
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

    def analysis(self, names: Mapping[str, str], usable: Sequence[str]) -> Analysis:
        """Rates now and in 2035, and what each programme averts until then.

        The total is of the `usable` fits whose projections seldom fail.
        """
        results: Results = {}
        exhibits = []
        places = [str(place) for place in self._runs.place.values]
        failed = self._runs["incidence_per_100k"].isnull().any(["scenario", "time"])
        steady = [p for p in usable if failed.sel(place=p).mean() <= _MOST_FAILED]
        whole = "all" if len(places) > 1 else places[0]
        summed = {"place": steady or places}
        for output, events in _EVENTS.items():
            rates = self._runs[output]
            counts = rates * self._people / 1e5
            total = counts.sel(summed).sum("place", skipna=False)
            each = {p: (rates.sel(place=p), counts.sel(place=p)) for p in places}
            each["all"] = (1e5 * total / self._people.sel(summed).sum("place"), total)
            for place, (rate, count) in each.items():
                sound = ~(
                    failed.sel(summed).any("place") if place == "all" else failed.sel(place=place)
                )
                rate, count = rate.isel(draw=sound.values), count.isel(draw=sound.values)
                results |= self._results(place, output, events, rate, count)
                plotted = len(places) > 1 if place == "all" else len(places) <= MOST_PLOTTED
                if output == "incidence_per_100k" and place == whole:
                    exhibits.append(_outlook(rate, names.get(place, "All countries")))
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
        if omitted := [names[p] for p in places if p not in summed["place"]]:
            notes.append(
                f"Totals leave out {', '.join(omitted)}, where the fit or its projections failed."
            )
        where = (
            f"In the {len(summed['place'])} countries together"
            if len(places) > 1
            else f"In {names[whole]}"
        )
        answer = Answer(
            self._sentences(results, whole, where),
            figure="outlook",
            places=summed["place"],
            by_place={p: " ".join(self._sentences(results, p, "Here")) for p in places},
            overview=[("base", f"{output}_{self._last}") for output in _EVENTS],
        )
        return Analysis(results=results, notes=notes, exhibits=exhibits, answer=answer)

    def _sentences(self, results: Results, place: str, where: str) -> list[str]:
        def rates(year: int) -> list[str]:
            each = (results[place, "base", f"{output}_{year}"] for output in _EVENTS)
            return [Estimate.of(draws).words() if len(draws) else "unknown" for draws in each]

        (cases, deaths), (later_cases, later_deaths) = rates(self._last), rates(HORIZON)
        return [
            f"{where}, of every 100,000 people in {self._last}, {cases} fell ill with TB and "
            f"{deaths} died of it.",
            f"On present trends, those figures will be {later_cases} and {later_deaths} in "
            f"{HORIZON}.",
        ]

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


def _outlook(rate: xr.DataArray, name: str) -> Exhibit:
    band = plots.band(rate.sel(scenario="base").transpose("draw", "time").to_pandas())
    figure = plots.curves({"base": band}, "year", "incidence per 100,000 a year")
    figure.axes[0].set_ylim(bottom=0)
    caption = f"{name}: TB incidence, as a mean and 95% interval."
    return Exhibit("outlook", f"Projections to {HORIZON}", caption, figure)


def _plot(rate: xr.DataArray, place: str, name: str, output: str) -> Exhibit:
    by_draw = rate.transpose("scenario", "draw", "time")
    bands = {s: plots.band(by_draw.sel(scenario=s).to_pandas()) for s in SCENARIOS}
    what = output.partition("_")[0]
    figure = plots.curves(bands, "year", f"{what} per 100,000 a year")
    caption = f"{name}: {what}, as means and 95% intervals. The two programmes are illustrations."
    return Exhibit(f"{what}_{place}", f"Projections to {HORIZON}", caption, figure)
