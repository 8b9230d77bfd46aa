"""A country's fixed values, from the UN, WHO and UNAIDS, and what had to be assumed."""

from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import gaussian_filter1d

from tbcal import Indicators, InputError, Table, Tables, TimeSeries, read_contacts

from .flows import AGES, HORIZON, START, Params

TABLES = Tables("tbcal.targets.national")
YEARS = np.arange(START, HORIZON + 1)
_EDGES = (0, 5, 15, 35, 55)
_HIV_BY_AGE = np.array([0, 0, 1, 0.7, 0.15])  # assumed, as are the rest here
_ART_BEGINS, _FASTEST_ART, _PARTS = 2004, 1.5, 8
_USUAL = {"died": 0.05, "failed": 0.01, "lost": 0.08, "bcg": 0.0, "household": 4.0, "gdp": 1000.0}
_THRESHOLD_SHARE = 0.5


@dataclass(frozen=True)
class Country:
    """Nothing of WHO's or UNAIDS's after the year `last` is read."""

    place: str
    data: Indicators
    last: int
    p: Params

    def known(self, indicator: str) -> pd.Series:
        """An indicator's values by year."""
        return self.data.figures(self.place, indicator)["value"].loc[: self.last]

    def _yearly(self, values: pd.Series, otherwise: float = 0.0) -> np.ndarray:
        if values.empty:
            return np.full(len(YEARS), otherwise)
        return gaussian_filter1d(np.interp(YEARS, values.index, values), 1.0, mode="nearest")

    @cached_property
    def _un(self) -> pd.DataFrame:
        return TABLES["demography"].query("iso3 == @self.place").set_index("year")

    def _columns(self, name: str, times: np.ndarray) -> np.ndarray:
        columns = self._un.filter(regex=f"^{name}")
        return np.exp(
            PchipInterpolator(columns.index + 0.5, np.log(columns.clip(lower=1e-6)))(times)
        )

    @cached_property
    def people(self) -> np.ndarray:
        """By band, on each 1 January."""
        return self._columns("people", np.append(YEARS, HORIZON + 1))

    @cached_property
    def _vital(self) -> tuple[np.ndarray, np.ndarray]:
        """Births a head; and the rates of ageing, leaving and joining that keep the UN's sizes."""
        people, births, ageing, deaths = (
            self._columns(x, YEARS + 0.5) for x in ("people", "births", "ageing", "deaths")
        )
        ageing = np.pad(ageing, [(0, 0), (0, 1)])
        arriving = np.hstack(
            [births * people.sum(axis=1, keepdims=True), (ageing * people)[:, :-1]]
        )
        rest = np.diff(np.log(self.people), axis=0) - arriving / people + ageing + deaths
        return births[:, 0], np.stack(
            [ageing, deaths + np.maximum(-rest, 0), np.maximum(rest, 0)], axis=1
        )

    def _hiv(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Yearly rates that follow UNAIDS: of infection, of starting ART, and of HIV's deaths.

        Everyone with HIV is taken to be an adult. After the last figure the rates stay as they
        were.
        """
        count, art = self.known("people_with_hiv"), self.known("art_coverage_pct") / 100
        rates, dying = np.zeros((len(YEARS), 2)), np.zeros((len(YEARS), len(AGES)))
        if count.empty:
            return rates[:, 0], rates[:, 1], dying
        count = pd.concat([pd.Series({START: 0.0}), count[count.index > START]])
        art = pd.concat([pd.Series({min([_ART_BEGINS, *art.index]) - 1: 0.0}), art])
        wanted = np.column_stack([self._yearly(count), self._yearly(count) * self._yearly(art)])
        state = np.zeros((2, len(AGES)))
        for year, vital in enumerate(self._vital[1]):
            size = self.people[year : year + 2].mean(axis=0)
            after = partial(_a_year_of_hiv, state, size, vital, self.p["hiv_mortality"])
            if YEARS[year] >= count.index[-1]:
                rates[year] = (
                    rates[year - 3 : year].mean(axis=0)
                    if YEARS[year] == count.index[-1]
                    else rates[year - 1]
                )
            for _ in range(3 * (YEARS[year] < count.index[-1])):
                ill = after(*rates[year])
                slopes = [
                    _HIV_BY_AGE @ (size - ill.sum(axis=0)),
                    max(ill[0].sum() + state[0].sum(), 1.0) / 2,
                ]
                rates[year] += (wanted[year] - [ill.sum(), ill[1].sum()]) / slopes
                rates[year] = np.clip(rates[year], 0, [0.2, _FASTEST_ART])
            before, state = state, after(*rates[year])
            dying[year] = self.p["hiv_mortality"] * (before[0] + state[0]) / 2 / size
        return rates[:, 0], rates[:, 1], dying

    def _outcomes(self) -> np.ndarray:
        """Among those with a known outcome."""
        names = ("died", "failed", "lost")
        table = pd.DataFrame({o: self.known(f"treatment_{o}_pct") for o in (*names, "success")})
        table = table[table["success"] > 0].dropna().sort_index()
        return np.column_stack(
            [self._yearly(table[o] / table.sum(axis=1), _USUAL[o]) for o in names]
        )

    def _contacts(self) -> np.ndarray:
        """By year. The average adult's contacts add up to one."""
        shares = self.people[:-1] / self.people[:-1].sum(axis=1, keepdims=True)
        pairs = 1 + self.p["assortative"] * np.eye(len(AGES))
        if file := self.p["contact_matrix"]:
            pairs = _own_matrix(file, self.place, self.people[2020 - START])
        reach = shares @ pairs
        return (
            pairs
            * shares[:, None]
            / ((reach * shares)[:, 2:].sum(axis=1) / shares[:, 2:].sum(axis=1))[:, None, None]
        )

    def values(self) -> dict[str, Any]:
        """What the flows read."""
        if self._un.empty:
            raise InputError(f"There is no demography for {self.place}.")
        (births, vital), (infection, starting, dying) = self._vital, self._hiv()
        by_age = np.concatenate([vital, np.outer(infection, _HIV_BY_AGE)[:, None]], axis=1)
        by_age[:, 2] += dying  # the UN's death rates include HIV's, which the flows take apart
        series = {
            "by_age": by_age,
            "yearly": np.column_stack([births, starting]),
            "outcomes": self._outcomes(),
        }
        series |= {
            "bcg": self._yearly(self.known("bcg_pct") / 100, _USUAL["bcg"]),
            "contacts": self._contacts(),
        }
        household = self.known("household_size")
        return {name: TimeSeries(YEARS, values, "step") for name, values in series.items()} | {
            "people": self.people[0],
            "life_left": self._columns("life", np.array([2035.0]))[0],
            "household_size": household.iloc[-1] if len(household) else _USUAL["household"],
            "wages": 1.0
            if self.p["unit_costs"]
            else (self.gdp / 2000) ** self.p["wage_elasticity"],
        }

    @cached_property
    def _economy(self) -> dict[str, float]:
        rows = TABLES["economics"].query("iso3 == @self.place")
        return {k: v for row in rows.to_dict("records") for k, v in row.items() if pd.notna(v)}

    @property
    def gdp(self) -> float:
        """A head, in US$."""
        return self._economy.get("gdp_pc_usd", _USUAL["gdp"])

    @property
    def threshold(self) -> float:
        """What averting a DALY is worth, in US$."""
        return self.p["threshold"] or self.gdp * self._economy.get(
            "threshold_share", _THRESHOLD_SHARE
        )

    def gaps(self) -> list[str]:
        """What was lacking, and what stands in for it."""
        lacking = {
            "people_with_hiv": "no HIV figures, so the model has no HIV",
            "art_coverage_pct": "no ART figures, so nobody has ART",
            "treatment_success_pct": "no outcomes, so 5% die, 1% fail and 8% are lost",
            "bcg_pct": "no BCG coverage, so nobody has it",
            "household_size": "no household size, so it is 4",
        }
        found = [words for name, words in lacking.items() if self.known(name).empty]
        found += ["no GDP, so it is US$1,000 a head"] * ("gdp_pc_usd" not in self._economy)
        published = self.p["threshold"] or "threshold_share" in self._economy
        return found + ["no published threshold, so it is half of GDP a head"] * (not published)


def _a_year_of_hiv(
    state: np.ndarray,
    size: np.ndarray,
    vital: np.ndarray,
    mortality: float,
    infection: float,
    starting: float,
) -> np.ndarray:
    """Those untreated and on ART, by band, a year later."""
    ageing, leaving, joining = vital
    for _ in range(_PARTS):
        dying, starts = mortality * state[0], starting * state[0]
        change = (joining + dying / size - leaving - ageing) * state + np.roll(
            ageing * state, 1, axis=1
        )
        infected = infection * _HIV_BY_AGE * (size - state.sum(axis=0))
        state = state + (change + np.array([infected - dying - starts, starts])) / _PARTS
    return state


def _own_matrix(file: str, place: str, people: np.ndarray) -> np.ndarray:
    """Contacts for each pair of people, from a table by participant, contact and any `iso3`."""
    table: Any = file
    if Path(file).suffix == ".csv" and "iso3" in (titles := pd.read_csv(file, nrows=0).columns):
        settings = [name for name in ("home", "work", "school", "others") if name in titles]
        table = Table(file, where={"iso3": place}, columns=dict.fromkeys(settings, "ignore"))
    matrix = read_contacts(table)
    starts = np.array(
        [int("".join(filter(str.isdigit, str(x).split("-")[0])) or 0) for x in matrix.labels]
    )
    band, widths = np.digitize(starts, _EDGES) - 1, np.diff([*starts, max(starts[-1] + 5, 80)])
    within = people[band] * widths / np.bincount(band, widths)[band]
    return np.asarray(matrix.regrouped(AGES, within).reciprocal(people).matrix) / people
