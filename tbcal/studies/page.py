"""The page of a whole run."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..calibration.joint import JOINT
from ..fits.fit import Fit
from ..report import place_plots
from ..report.blocks import Picture, Table
from ..report.page import grouped, model_exhibits, provenance, render
from ..report.section import section
from ..storage.files import PathLike
from .folder import Saved
from .results import totals

MOST_IN_FULL = 30  # with more places, those without warnings get a brief section


def run_page(run: Saved, geojson: PathLike | None = None) -> str:
    """The page of a study's run."""
    fits = {place: fit for place, fit in run.places.items() if isinstance(fit, Fit)}
    anchors = {place: f"place-{i}" for i, place in enumerate(run.places) if place in fits}
    pooled = JOINT in run.stages  # its own section and plot then show the sampler and parameters
    crowded = pooled or len(fits) > MOST_IN_FULL
    troubled = [place for place, fit in fits.items() if fit.warnings][:MOST_IN_FULL]
    stages = {
        "The joint fit" if name == JOINT else f"First stage: {name}": fit
        for name, fit in run.stages.items()
    }
    parts = [section(fit, name, f"stage-{i}") for i, (name, fit) in enumerate(stages.items())]
    parts += [section(f, p, anchors[p], crowded and p not in troubled) for p, f in fits.items()]
    pictures = []
    if 1 < len(fits) <= 2 * MOST_IN_FULL and not pooled:
        caption = "Posterior medians, with 50% and 95% intervals."
        pictures.append(Picture.of(place_plots.forest(fits), caption))
    if geojson is not None and fits:
        values, units = (
            _mapped(fits, totals(run.results)),
            next(iter(fits.values()))._described("units"),
        )
        figure = place_plots.choropleth(values, geojson, units)
        pictures.append(Picture.of(figure, "Posterior means. Grey areas were not fitted."))
    return render(
        "run.html",
        title=run.title,
        run=run,
        fits=fits,
        failures={place: why for place, why in run.places.items() if isinstance(why, str)},
        overview=Table.of(_overview(run.places), anchors),
        pictures=pictures,
        parts=parts,
        results=_split(run.results),
        comparison=_split(run.comparison),
        exhibits=grouped(
            [*run.exhibits, *(e for fit in list(fits.values())[:1] for e in model_exhibits(fit))]
        ),
        command=run.command,
        **provenance(list(fits.values())),
    )


def _overview(places: Mapping[str, Fit | str]) -> pd.DataFrame:
    rows = []
    for place, fit in places.items():
        row: dict[str, Any] = {"place": place, "converged": "failed", "fits the data": "unknown"}
        if isinstance(fit, Fit):
            checks, figures = fit.diagnosis, fit.diagnosis.statistics
            row["converged"], row["fits the data"] = (
                checks.convergence_verdict,
                checks.agreement_verdict,
            )
            row |= {"ESS": round(figures["ess"], 0), "R-hat": figures["max_rhat"]}
            row["targets covered, %"] = round(100 * figures.get("coverage", float("nan")), 0)
            row["largest residual"] = round(float(checks.targets["residual"].abs().max()), 2)
            row |= {"runs": figures["model_runs"], "failed runs": figures["failed_runs"]}
            if len(checks.parameters) <= 3:
                row |= checks.parameters["mean"].to_dict()
        rows.append(row)
    return pd.DataFrame(rows)


def _mapped(fits: Mapping[str, Fit], results: pd.DataFrame) -> pd.DataFrame:
    """Up to four quantities to map: the first results of the base case, then parameters."""
    means = pd.DataFrame({place: fit.draws.mean() for place, fit in fits.items()}).T
    base = results[(results["scenario"] == "base") & results["place"].isin(list(fits))]
    first = base.pivot_table("mean", "place", "quantity", sort=False).iloc[:, :2]
    return pd.concat([first, means], axis=1).iloc[:, :4]


def _split(table: pd.DataFrame) -> dict[str, Table]:
    """The totals, to show at once, and the places' rows, to fold away."""
    total = table["place"] == "all"
    if table["place"].nunique() == 1:
        total[:] = True
    parts = {"total": table[total].drop(columns="place"), "places": table[~total]}
    return {name: Table.of(part) for name, part in parts.items() if len(part)}
