"""The HTML page: of one fit, or of a whole run."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import jinja2
import pandas as pd
from markupsafe import Markup, escape

from ..exhibit import Exhibit, flat, is_table
from ..files import PathLike
from ..fit import Fit
from ..folder import Saved
from ..joint import JOINT
from . import place_plots
from .blocks import Picture, Table, number
from .section import section

MOST_IN_FULL = 30  # with more places, those without warnings get a brief section
_templates = jinja2.Environment(
    loader=jinja2.PackageLoader("tbcal.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def _with_code(text: str) -> Markup:
    """Escaped text, with the settings that it names in backticks set as code."""
    return Markup(re.sub(r"`([\w.()]+)`", r"<code>\1</code>", str(escape(text))))


_templates.filters["with_code"] = _with_code


def notebook_card(fit: Fit) -> str:
    """A fit's verdicts and summary, to show in a notebook."""
    summary = Table.of(fit.summary().reset_index())
    return _templates.get_template("card.html").render(fit=fit, summary=summary)


def fit_page(fit: Fit, exhibits: Sequence[Exhibit]) -> str:
    """The page of a single fit."""
    settings = fit.settings
    arguments = {name: settings[name] for name in ("method", "draws", "seed")} | settings["options"]
    call = ", ".join(f"{name}={value!r}" for name, value in arguments.items())
    return _templates.get_template("fit.html").render(
        title=f"Calibration of {fit.place}" if fit.place else "Calibration",
        part=section(fit, fit.place, "fit"),
        exhibits=_grouped(exhibits),
        command=f"tbcal.calibrate(problem, {call})",
        **_provenance([fit]),
    )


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
        values, units = _mapped(fits, run.results), next(iter(fits.values()))._described("units")
        figure = place_plots.choropleth(values, geojson, units)
        pictures.append(Picture.of(figure, "Posterior means. Grey areas were not fitted."))
    return _templates.get_template("run.html").render(
        title=run.title,
        run=run,
        fits=fits,
        failures={place: why for place, why in run.places.items() if isinstance(why, str)},
        overview=Table.of(_overview(run.places), anchors),
        pictures=pictures,
        parts=parts,
        results=_split(run.results),
        comparison=_split(run.comparison),
        exhibits=_grouped(run.exhibits),
        command=run.command,
        **_provenance(list(fits.values())),
    )


def _grouped(exhibits: Sequence[Exhibit]) -> list[tuple[str, list[Picture], dict[str, Table]]]:
    """Under each heading, its pictures and its tables by caption."""
    groups = []
    for heading, group in itertools.groupby(exhibits, lambda exhibit: exhibit.heading):
        members = list(group)
        pictures = [Picture.of(e.content, e.caption) for e in members if not is_table(e.content)]
        tables = {e.caption: Table.of(flat(e.content)) for e in members if is_table(e.content)}
        groups.append((heading, pictures, tables))
    return groups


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


def _provenance(fits: list[Fit]) -> dict[str, Any]:
    """The versions behind some fits, and the fixed numbers that they share."""
    fixed = [fit._described("fixed") for fit in fits] or [{}]
    shared = {
        name: number(value)
        for name, value in fixed[0].items()
        if not isinstance(value, dict | list) and all(f.get(name) == value for f in fixed)
    }
    return {"versions": fits[0]._described("versions") if fits else {}, "fixed": shared}
