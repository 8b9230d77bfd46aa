"""The study: any country, from WHO's and UNAIDS's own files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd

from tbcal import (
    Analysis,
    Fit,
    Indicators,
    InputError,
    Problem,
    Request,
    Study,
    Tables,
    read_targets,
    read_unaids,
    read_who,
)

from . import coverage, forecast, inputs
from .model import fitted_model
from .projections import Projections
from .targets import country_targets
from .trends import FIRST_FITTED, HORIZON, TRENDS, knots, slopes_prior

TABLES = Tables("tbcal.targets.country")
_FEWEST_YEARS = 5
_CAUTIONS = (
    "Do not plan by its scenario of case finding. Where detection has risen severalfold and "
    "incidence has not "
    "fallen, as in Nigeria and Indonesia, this model fits that history by raising transmission. "
    "Its scenarios hold transmission still, and so promise falls that its own history "
    "contradicts.",
    "Its prevalence is often far below national surveys', which it is not fitted to: a quarter of "
    "the Philippines'. A free share of unreported cases absorbs the gap.",
)
_SETTINGS = (  # read before the model runs, so they cannot be calibrated
    "lasting_trend",
    *("trend_memory", "discrepancy", "hiv_share_discrepancy", "correlation", "uncured"),
    *("own_scatter", "mortality", "hiv_mortality", *(f"{name}_drift" for name in TRENDS)),
)


class Country(Study):
    """A model of tbcal's own, with no paper behind it."""

    title = "TB and HIV by country, fitted to WHO's estimates"
    question = "How much TB is there, and where is it heading?"
    labels: ClassVar = {
        "base": "present trends",
        "hiv_share_pct": "TB that is with HIV (%)",
        "burden": "underlying incidence",
        "hiv_overlap": "overlap of HIV with TB risk",
    }
    parameter_table = Path(__file__).with_name("parameters.csv")
    target_sets: ClassVar = {"who": TABLES / "who.csv"}
    extras = ("who", "unaids", "until")
    method = "nuts"
    options: ClassVar = {"nuts": {"starts": 2}}

    def problem(self, request: Request) -> Problem:
        """The countries asked for, or all that WHO has estimates for, up to the last year."""
        who, unaids = self._data(request)
        last, values = self._last(request), self._values(request)
        targets = self._targets(request, last)
        targets = targets[~(targets["time"] > last)]
        places = {
            place: inputs.place_inputs(who, unaids, place, last, values)
            for place in targets["place"].unique()
        }
        return Problem(fitted_model(last), values, targets, places=places)

    def place(self, name: str, request: Request) -> str:
        """A country's ISO3 code."""
        return self._data(request)[0].code(name)

    def analyse(self, problem: Problem, fits: Mapping[str, Fit], request: Request) -> Analysis:
        """How near each fit comes to its targets, the projections, and any forecast's score."""
        who, last = self._data(request)[0], self._last(request)
        people = {place: inputs.population(who, place, last) for place in fits}
        ahead = Projections(problem, fits, people, self.uncalibrated(request)[0], request.seed)
        parts = [
            coverage.assess(fits, who),
            ahead.analysis(who.names, [p for p in fits if fits[p].verdict != "failed"]),
        ]
        if request.until is not None:
            targets = self._targets(request, last)
            parts.insert(1, forecast.score(ahead.status_quo, targets, last, request.seed))
        closing = Analysis(results={}, notes=[*self._gaps(fits, request), *_CAUTIONS])
        return sum([*parts, closing], Analysis(results={}, labels={p: who.names[p] for p in fits}))

    def tables(self) -> dict[str, Path]:
        """The parameters, and the figures to pass back with `--who` and `--unaids`."""
        figures = {name: TABLES / name for name in ("who.csv", "unaids.csv")}
        return {"parameters.csv": self.parameter_table, **figures}

    def _data(self, request: Request) -> tuple[Indicators, Indicators]:
        return self.read_once(_read, request)

    def _last(self, request: Request) -> int:
        """The last year that is fitted."""
        table = self._data(request)[0].table
        latest = int(table.loc[table["indicator"] == "incidence_per_100k", "time"].max())
        earliest = FIRST_FITTED + _FEWEST_YEARS - 1
        if not earliest <= latest < HORIZON:
            raise InputError(f"WHO's estimates must end between {earliest} and {HORIZON - 1}.")
        return request.last_year(earliest, latest)

    def _values(self, request: Request) -> dict[str, Any]:
        values = self.parameters(request) | self.uncalibrated(request)[1]
        for name in _SETTINGS:
            if not isinstance(values[name], int | float) or values[name] < 0:
                raise InputError(f"{name} must be a fixed number, and not negative.")
        persistence = (values["trend_memory"], values["lasting_trend"])
        if max(persistence) >= 1 or not all(values[f"{name}_drift"] for name in TRENDS):
            raise InputError("trend_memory and lasting_trend must be under 1, and drifts above 0.")
        count = len(knots(self._last(request))) - 1
        trends = {
            f"{n}_trend": slopes_prior(count, values[f"{n}_drift"], *persistence) for n in TRENDS
        }
        return values | trends

    def _targets(self, request: Request, last: int) -> pd.DataFrame:
        """Every year's targets, those that are held out included."""
        who, unaids = self._data(request)
        places = list(dict.fromkeys(who.code(name) for name in request.places))
        for place in places:
            if not _estimated(who, place, last):
                advice = "" if request.who else " Give WHO's own files with --who."
                raise InputError(
                    f"These files have no estimates for {place} in {FIRST_FITTED}-{last}.{advice}"
                )
        if request.targets not in self.target_sets:
            own = read_targets(self.targets(request))
            if (own["place"] == "").any() and len(places) != 1:
                raise InputError("The targets name no country. Add the column, or give --place.")
            own["place"] = [who.code(name) if name else places[0] for name in own["place"]]
            for place in own["place"].unique():
                if not _estimated(who, place, last):
                    raise InputError(f"The targets name {place}, which WHO's files here lack.")
            return own
        values = self._values(request)
        return pd.concat(
            country_targets(who, p, len(inputs.people_with_hiv(unaids, p, last)) > 0, last, values)
            for p in places or [p for p in who.names if _estimated(who, p, last)]
        )

    def _gaps(self, fits: Mapping[str, Fit], request: Request) -> list[str]:
        """Sentences on the data that were lacking."""
        (who, unaids), last = self._data(request), self._last(request)
        years = {place: len(inputs.people_with_hiv(unaids, place, last)) for place in fits}
        groups = {
            "There are no HIV data for {}. The model there has no HIV, and the HIV-positive share "
            "is not fitted.": [place for place, count in years.items() if not count],
            "HIV prevalence is known for only a few years in {}, and is held constant beyond "
            "them.": [place for place, count in years.items() if 0 < count < _FEWEST_YEARS],
            "WHO's files have no estimates for {}, which were left out.": [
                p for p in who.names if not request.places and not _estimated(who, p, last)
            ],
        }
        return [words.format(", ".join(places)) for words, places in groups.items() if places]


def _read(request: Request) -> tuple[Indicators, Indicators]:
    who = read_who(*request.who or [TABLES / "who.csv"])
    unaids = read_unaids(request.unaids or TABLES / "unaids.csv")
    if request.who and not request.unaids:  # the few that ship are of another release
        unaids = Indicators(unaids.table.iloc[:0], {})
    if not {"population", "incidence_per_100k"} <= set(who.table["indicator"]):
        raise InputError("--who must include the burden file, TB_burden_countries.")
    return who, Indicators(unaids.table, {**who.names, **unaids.names})


def _estimated(who: Indicators, place: str, last: int) -> bool:
    needed = (who.figures(place, name)["value"] for name in ("population", "incidence_per_100k"))
    return all((values.loc[FIRST_FITTED:last] > 0).any() for values in needed)
