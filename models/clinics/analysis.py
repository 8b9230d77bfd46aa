"""The share of disease that comes from transmission in clinics, and how sure that is."""

import itertools
from collections.abc import Mapping
from typing import Any

import pandas as pd

from tbcal import (
    Answer,
    Estimate,
    Exhibit,
    Fit,
    Problem,
    Results,
    Tables,
    calibrate,
    compare,
    decision,
    plots,
)

from .individuals import individuals

TABLES = Tables("tbcal.targets.clinics")
MAIN = "best"
SHARES = {
    "clinic_share_pct": "everyone",
    "clinic_share_hiv_pct": "people with HIV",
    "clinic_share_no_hiv_pct": "people without HIV",
}
FITTED = ("tb_incidence_per_100k", "hiv_share_of_tb")
GRID = {
    f"rr_hiv_{hiv}_rr_tb_{tb}": {"rr_hiv": float(hiv), "rr_tb": float(tb)}
    for hiv, tb in itertools.product(range(1, 11), range(1, 6))
}
QUOTED = {name: GRID[name] for name in ("rr_hiv_5_rr_tb_2", "rr_hiv_10_rr_tb_5")}
USUAL = (next(iter(QUOTED)), "clinic_share_pct")
_CONTACT_SCENARIOS = (MAIN, "low_clinic_transmission", "high_clinic_transmission")
_REPLICATES = 12


def grids(problem: Problem, fits: Mapping[str, Fit], seed: int) -> tuple[Results, list[Exhibit]]:
    """Every pair of ratios, in every scenario, with the parameters as they were fitted."""
    results: Results = {}
    exhibits, contact = [], {}
    index = pd.MultiIndex.from_frame(pd.DataFrame(GRID.values()).astype(int))
    for place, fit in fits.items():
        draws = 200 if place == MAIN else 40
        runs = decision.run_scenarios(
            problem, {place: fit}, {"base": {}, **GRID}, draws=draws, seed=seed
        )
        for quantity in (*SHARES, *FITTED):
            found = runs.table(quantity)
            results |= {
                ("all" if place == MAIN else place, name, quantity): v for name, v in found.items()
            }
            if quantity in SHARES and (place == MAIN or quantity == "clinic_share_pct"):
                bands = plots.band(found[list(GRID)]).set_axis(index)
                mean, lower, upper = (bands[column].unstack("rr_tb") for column in bands)
                figure = plots.heat_map(
                    mean, f"{place.replace('_', ' ')}: {SHARES[quantity]}", (lower, upper)
                )
                heading = "The best estimate" if place == MAIN else "Other scenarios"
                caption = "Percent of disease from clinics, with 95% intervals."
                exhibits.append(Exhibit(f"{place}_{quantity}", heading, caption, figure))
        if place in _CONTACT_SCENARIOS:
            names = [str(name) for name in runs.outputs if str(name).startswith("contact")]
            contact[place] = pd.DataFrame(
                {n: runs.table(n)[list(GRID)].mean() for n in names}
            ).set_axis(index)
    if contact:
        shares = pd.concat(contact, names=["place"])
        first = next(iter(contact))
        for group in ("hiv_no_tb", "no_hiv_tb", "hiv_tb"):
            figure = plots.heat_map(contact[first][f"contact_{group}_pct"].unstack("rr_tb"), group)
            exhibits.append(
                Exhibit(f"contact_{group}", "Contact", "Percent of contact in clinics.", figure)
            )
        exhibits.append(
            Exhibit("contact", "Contact", "Percent of contact in clinics: Figures S3-S5", shares)
        )
    return results, exhibits


def answer(results: Results, place: str) -> Answer:
    """The shares at the two pairs of ratios that the paper quotes."""

    def share(name: str, quantity: str = "clinic_share_pct") -> str:
        return Estimate.of(results["all" if place == MAIN else place, name, quantity]).words("%")

    (middle, usual), (high, most) = QUOTED.items()
    sentences = [
        f"Clinics give rise to {share(middle)} of TB, if people with HIV visit {usual['rr_hiv']:g} "
        f"times as often as others and people with TB {usual['rr_tb']:g} times.",
        f"That is {share(middle, 'clinic_share_hiv_pct')} of TB with HIV, and "
        f"{share(middle, 'clinic_share_no_hiv_pct')} of TB without.",
        f"With ratios of {most['rr_hiv']:g} and {most['rr_tb']:g} it is {share(high)}. The ratios "
        "are assumptions, and the intervals leave out their uncertainty.",
    ]
    return Answer(sentences, figure=f"{place}_clinic_share_pct", places=[place], overview=[USUAL])


def table_s3(problem: Problem, fit: Fit, seed: int) -> Results:
    """Changes of 20%, with nothing refitted."""
    usual = problem.fixed

    def apart(*names: str, without: float) -> dict[str, float]:
        factors = {"no_hiv": without, "hiv": 2 - without}
        return {
            f"{n}_{h}": usual[f"{n}_{h}"] * factor for n in names for h, factor in factors.items()
        }

    deaths = ("mortality_negative", "mortality_positive")
    changes = {
        "self_cure_apart": apart("self_cure", without=1.2),
        "self_cure_together": apart("self_cure", without=0.8),
        "mortality_apart": apart(*deaths, without=0.8),
        "mortality_together": apart(*deaths, without=1.2),
        "first_year_lower": {"first_year_hiv": usual["first_year_hiv"] * 0.8},
        "first_year_higher": {"first_year_hiv": usual["first_year_hiv"] * 1.2},
        "reinfection_apart": apart("reinfection", without=0.8),
        "reinfection_together": apart("reinfection", without=1.2),
    }
    scenarios = {
        f"{a}_{b}": ratios | change for a, ratios in QUOTED.items() for b, change in changes.items()
    }
    runs = decision.run_scenarios(problem, fit, scenarios, draws=200, seed=seed)
    return {("all", name, q): draws for q in SHARES for name, draws in runs.table(q).items()}


def checks(
    problem: Problem, fit: Fit, options: Mapping[str, Mapping[str, Any]], seed: int
) -> list[Exhibit]:
    """The other samplers, the individual-based model, and the paper's own fitted values."""
    fits = {
        method: fit
        if method == fit.method
        else calibrate(problem, method, draws=800, seed=seed, **own)
        for method, own in options.items()
    }
    samplers = compare(fits)[["convergence", "ess", "model_runs", "log_evidence"]]
    samplers = samplers.join(pd.DataFrame({name: f.draws.mean() for name, f in fits.items()}).T)

    scenarios, model = {"base": {}, **QUOTED}, individuals()
    twin, people = (
        decision.run_scenarios(problem, fit, scenarios, model=m, draws=_REPLICATES, seed=seed)
        for m in (None, model)
    )
    rows = {}
    for quantity in (*FITTED, *SHARES):
        expected, found = twin.table(quantity), people.table(quantity)
        columns = {"twin": expected.mean(), "individuals": found.mean()}
        rows[quantity] = pd.DataFrame(columns | {"standard_error": (found - expected).sem()})

    printed = TABLES["table_s2"].drop(columns="source").set_index("place")
    own = {}
    for reactivation in (5e-4, 5e-3):
        for name, ratios in scenarios.items():
            fixed = problem.fixed | ratios | {"reactivation": reactivation}
            outputs = problem.model.run(printed, fixed)[[*FITTED, "clinic_share_pct"]]
            own[reactivation, name] = pd.DataFrame(
                {str(k): v.to_numpy() for k, v in outputs.items()}, printed.index
            )
    return [
        Exhibit(
            "samplers",
            "Checks",
            "The best estimate, by each sampler",
            samplers.rename_axis("method"),
            "sampler",
        ),
        Exhibit(
            "individuals",
            "Checks",
            f"100,000 individuals against the twin, on {_REPLICATES} posterior draws",
            pd.concat(rows, names=["quantity", "scenario"]),
            "model",
        ),
        Exhibit(
            "table_s2",
            "Checks",
            "What Table S2's own values give",
            pd.concat(own, names=["reactivation", "scenario"]),
            "fit",
        ),
    ]
