"""The study: a national model of any country, and what its programme should buy."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from tbcal import (
    Analysis,
    Exhibit,
    Fit,
    Indicators,
    InputError,
    Problem,
    Request,
    Study,
    read_priors,
    read_targets,
    read_unaids,
    read_who,
)

from . import answers, checks, choices
from .flows import FIRST_FITTED, KNOTS, LEVERS
from .inputs import TABLES, Country
from .model import history
from .targets import country_targets

COSTS = Path(__file__).with_name("costs.csv")
_FEWEST_YEARS = 5
_READ_FIRST = (
    "hiv_mortality",
    "assortative",
    "wage_elasticity",
    "notification_sd",
    "share_sd",
    "estimate_sd",
    "policy_start",
    "vaccine_start",
    "screening_years",
    "scale_up_years",
    "survey_fixed_cost",
    "survey_cost_each",
    "survey_design_effect",
)
_OPTIONS: dict[str, Any] = {"contact_matrix": "", "unit_costs": "", "threshold": 0.0, "budget": 0.0}
_OPTIONS |= {
    f"{lever}_{end}": value for lever in LEVERS for end, value in (("floor", 0.0), ("cap", 1.0))
}
_CAUTION = (
    "The shipped unit costs, and most effects of the interventions, are assumptions. Put the "
    "country's own in their place before planning by them."
)
_OWN_COSTS = "The unit costs are this run's own. Most effects of the interventions are assumptions."


class National(Study):
    """A model of tbcal's own, with no paper behind it."""

    title = "A national TB model, to plan with"
    question = "What should the TB programme buy?"
    labels = answers.LABELS
    parameter_table = Path(__file__).with_name("parameters.csv")
    target_sets: ClassVar = {"who": TABLES / "figures.csv"}
    extras = ("who", "unaids", "until")
    method = "nuts"
    draws = 2400
    options: ClassVar = {"nuts": {"chains": 8, "target_accept": 0.92}}

    def problem(self, request: Request) -> Problem:
        """The countries asked for, or all that have notifications, up to the last year."""
        values, last = self._values(request), self._last(request)
        countries = self._countries(request, last)
        if request.targets in self.target_sets:
            targets = pd.concat(map(country_targets, countries.values()))
        else:
            targets = read_targets(self.targets(request))
            if (targets["place"] == "").any() and len(request.places) != 1:
                raise InputError("The targets name no country. Add the column, or give --place.")
            targets["place"] = [
                self.place(name or request.places[0], request) for name in targets["place"]
            ]
            targets = targets[targets["place"].isin(list(countries)) & ~(targets["time"] > last)]
        left_out = {*self.uncalibrated(request)[0], *_OPTIONS}
        values = {name: value for name, value in values.items() if name not in left_out}
        steps = {
            f"{name}_steps": dist.Normal(np.zeros(KNOTS - 1), 1.0)
            for name in ("detection", "reporting")
        }
        places = {place: countries[place].values() for place in targets["place"].unique()}
        return Problem(
            history(last), values | steps, targets, fixed={"last": str(last)}, places=places
        )

    def place(self, name: str, request: Request) -> str:
        """A country's ISO3 code."""
        return self._data(request).code(name)

    def analyse(self, problem: Problem, fits: Mapping[str, Fit], request: Request) -> Analysis:
        """Each country's decision, how near its fit comes to the data, and what was not fitted."""
        values, last = self._values(request), self._last(request)
        countries = self._countries(request, last)
        unknown = self.uncalibrated(request)[0] | self._costs(values)
        each = {
            p: choices.Choice(countries[p], problem.at(p), fit, unknown, request.seed)
            for p, fit in fits.items()
        }
        shipped = not values["unit_costs"]
        costs = Exhibit("unit_costs", "", "The unit costs, in US$.", pd.read_csv(COSTS), "model")
        names = {place: countries[place].data.names[place] for place in fits}
        return (
            Analysis(
                results={},
                notes=[_CAUTION if shipped else _OWN_COSTS],
                labels=names,
                exhibits=[costs] * shipped,
            )
            + answers.decided(each)
            + checks.assessed(each)
            + checks.not_fitted(each, self._latest(request))
        )

    def tables(self) -> dict[str, Path]:
        """The parameters, and the costs that `--set unit_costs=FILE` replaces."""
        return {"parameters.csv": self.parameter_table, "costs.csv": COSTS}

    def _costs(self, values: Mapping[str, Any]) -> dict[str, Any]:
        costs = read_priors(COSTS)
        own = read_priors(values["unit_costs"]) if values["unit_costs"] else costs
        for name in sorted(costs.keys() ^ own.keys()):
            raise InputError(
                f"The table of costs {'lacks' if name in costs else 'has the unknown row'} "
                f"{name!r}."
            )
        return {f"cost_{name}": cost for name, cost in own.items()}

    def _values(self, request: Request) -> dict[str, Any]:
        values = self.parameters(request, **_OPTIONS)
        for name in (*_READ_FIRST, *list(_OPTIONS)[2:], *(f"{lever}_coverage" for lever in LEVERS)):
            if not isinstance(values[name], int | float) or values[name] < 0:
                raise InputError(f"{name} must be a fixed number, and not negative.")
        for lever in LEVERS:
            if not values[f"{lever}_floor"] <= values[f"{lever}_cap"] <= 1:
                raise InputError(
                    f"{lever}_floor and {lever}_cap are shares of its coverage, in that order."
                )
        for name in ("policy_start", "vaccine_start", "screening_years"):
            if values[name] % 1 or (
                name != "screening_years" and not self._last(request) < values[name] <= 2045
            ):
                raise InputError(
                    f"{name} must be a whole number; a start lies after the last fitted year, "
                    "and by 2045."
                )
        self._costs(values)
        return values

    def _data(self, request: Request) -> Indicators:
        return self.read_once(_read, request)

    def _latest(self, request: Request) -> int:
        return int(self._data(request).table.query("indicator == 'notifications'")["time"].max())

    def _last(self, request: Request) -> int:
        """The last year that is fitted."""
        return request.last_year(FIRST_FITTED + _FEWEST_YEARS - 1, self._latest(request))

    def _countries(self, request: Request, last: int) -> dict[str, Country]:
        data, values = self._data(request), self._values(request)
        places = [data.code(name) for name in request.places] or sorted(
            set(data.names) & set(TABLES["demography"]["iso3"])
        )
        every = {place: Country(place, data, last, values) for place in places}
        usable = {
            p: c
            for p, c in every.items()
            if (c.known("notifications").loc[FIRST_FITTED:] > 0).any()
        }
        for place in sorted(every.keys() - usable.keys()) if request.places else ():
            advice = "" if request.who else " Give WHO's own files with --who."
            raise InputError(
                f"These files have no notifications for {place} in {FIRST_FITTED}-{last}.{advice}"
            )
        return usable


def _read(request: Request) -> Indicators:
    shipped = TABLES["figures"].assign(sex="").fillna({"age": ""})
    of_hiv = shipped["indicator"].isin(["people_with_hiv", "art_coverage_pct"])
    names = dict(zip(shipped["place"], shipped["country"], strict=True))
    who = read_who(*request.who) if request.who else Indicators(shipped[~of_hiv], names)
    # The few that ship may be of another release than a user's.
    hiv = (
        read_unaids(request.unaids).table if request.unaids else shipped[of_hiv & (not request.who)]
    )
    table = pd.concat([who.table, hiv], ignore_index=True).drop(
        columns="definition", errors="ignore"
    )
    if "notifications" not in set(table["indicator"]):
        raise InputError("--who must include the notifications, TB_notifications.")
    return Indicators(table, who.names)
