"""A country's targets. What was measured comes first, and WHO's estimates count for less."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .flows import AGES, FIRST_FITTED
from .inputs import Country

Z = 1.959963984540054
ESTIMATES = ("incidence_per_100k", "mortality_no_hiv_per_100k", "hiv_share_pct", "rr_new_pct")
MEASURED = (
    *("notifications_per_100k", "notified_share_pct", "notified_hiv_pct"),
    *("survey_prevalence_per_100k", "survey_no_symptoms_pct", "survey_mdr_new_pct"),
)
_BANDS = {"0-4": 0, "5-14": 1, "15-24": 2, "25-34": 2, "35-44": 3, "45-54": 3, "55-64": 4, "65+": 4}
_HIV_FROM = 2015  # before which many patients were not tested
_DESIGN_EFFECT = 2.0  # assumed of a survey's clusters


def country_targets(country: Country) -> pd.DataFrame:
    """From 2000 to the country's last year."""
    parts = [*_notifications(country), *_surveys(country), *_estimates(country)]
    rows = pd.concat([part.rename_axis("time").reset_index() for part in parts if len(part)])
    rows = rows[rows["time"].between(FIRST_FITTED, country.last) & (rows["value"] > 0)]
    return rows.assign(place=country.place, likelihood="lognormal").dropna(subset="sd")


def _rows(output: str, values: pd.Series, sd: object, source: str, **more: object) -> pd.DataFrame:
    return pd.DataFrame({"output": output, "value": values, "sd": sd, "source": source, **more})


def _notifications(country: Country) -> Iterator[pd.DataFrame]:
    p, source = country.p, "WHO's notifications"
    counts = country.known("notifications").loc[FIRST_FITTED:]
    counts = counts[counts > 0]
    people = country.known("population").reindex(counts.index)
    un = pd.Series(country.people[:-1].sum(axis=1), 1980 + np.arange(len(country.people) - 1))
    rates = 1e5 * counts / people.fillna(un)
    # A series that jumps about shows noise of its own, beyond any trend.
    scatter = np.nan_to_num(np.log(rates.loc[:2019]).diff().diff().std()) / np.sqrt(6)
    sd = np.sqrt(p["notification_sd"] ** 2 + scatter**2 + 1 / counts)
    yield _rows("notifications_per_100k", rates, sd, source, correlation=0.6)
    if len(country.known("people_with_hiv")):
        with_hiv = country.known("notifications_hiv").loc[_HIV_FROM:]
        sd = np.sqrt(p["share_sd"] ** 2 + 1 / with_hiv.clip(lower=1))
        yield _rows(
            "notified_hiv_pct",
            100 * with_hiv / counts.reindex(with_hiv.index),
            sd,
            source,
            correlation=0.8,
        )
    by_age = country.data.figures(country.place, "notifications_by_age").loc[: country.last]
    by_age = by_age[(by_age["sex"] == "") & by_age["age"].isin(list(_BANDS))]
    whole = by_age.pivot(columns="age", values="value").reindex(columns=list(_BANDS)).dropna()
    bands = whole.T.groupby(_BANDS).sum().T.loc[lambda x: x.sum(axis=1) > 0].iloc[::-1].iloc[::4]
    for band, age in enumerate(AGES if len(bands) else ()):
        sd = np.sqrt(p["share_sd"] ** 2 + 1 / bands[band].clip(lower=1))
        yield _rows(
            "notified_share_pct",
            100 * bands[band] / bands.sum(axis=1),
            sd,
            source,
            age=age,
            correlation=0.9,
        )


def _surveys(country: Country) -> Iterator[pd.DataFrame]:
    def adults(indicator: str) -> pd.DataFrame:
        rows = country.data.figures(country.place, indicator)
        return rows[(rows["age"] == "15+") & (rows["sex"] == "")]

    found, source = adults("survey_prevalence_per_100k"), "The national prevalence survey, by WHO"
    sd = (np.log(found["upper"] / found["lower"]) / (2 * Z)).fillna(0.2)
    yield _rows(
        "survey_prevalence_per_100k",
        found["value"],
        sd,
        source,
        lower=found["lower"],
        upper=found["upper"],
    )
    share = adults("survey_no_symptoms_pct")["value"]
    cases = adults("survey_cases")["value"].reindex(share.index)
    # Surveys differ in which symptoms count.
    sd = np.sqrt(_DESIGN_EFFECT * (100 - share) / share / cases + 0.1**2)
    yield _rows("survey_no_symptoms_pct", share, sd, source)
    share = country.known("survey_mdr_new_pct").groupby(level=0).first()
    found = (
        share
        / 100
        * country.known("survey_tested_new").groupby(level=0).first().reindex(share.index)
    )
    sd = np.sqrt(_DESIGN_EFFECT / found.clip(lower=1) + country.p["share_sd"] ** 2)
    yield _rows("survey_mdr_new_pct", share, sd, "The national drug resistance survey, by WHO")


def _estimates(country: Country) -> Iterator[pd.DataFrame]:
    """Every third year, counted back from the last: the years between are the same model's."""
    for name in ESTIMATES:
        with_hiv = name != "hiv_share_pct" or len(country.known("people_with_hiv"))
        if with_hiv and (country.known(name) > 0).any():
            rows = country.data.targets(
                country.place, [name], discrepancy=country.p["estimate_sd"], correlation=0.95
            )
            rows = rows[(rows["likelihood"] == "lognormal") & (rows["time"] <= country.last)]
            yield rows.set_index("time").iloc[::-3].assign(source="WHO's modelled estimate")
