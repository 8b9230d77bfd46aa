"""The HTML page of one fit, and the parts that any page is made of."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import jinja2
from markupsafe import Markup, escape

from ..fits.fit import Fit
from .blocks import Picture, Table, number
from .exhibit import Exhibit, flat, is_table
from .model_plots import MOST_COMPARTMENTS, diagram, flows_of
from .section import section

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


def render(template: str, **parts: Any) -> str:
    """One of the report's templates, filled in."""
    return _templates.get_template(template).render(**parts)


def fit_page(fit: Fit, exhibits: Sequence[Exhibit]) -> str:
    """The page of a single fit."""
    settings = fit.settings
    arguments = {name: settings[name] for name in ("method", "draws", "seed")} | settings["options"]
    call = ", ".join(f"{name}={value!r}" for name, value in arguments.items())
    return render(
        "fit.html",
        title=f"Calibration of {fit.place}" if fit.place else "Calibration",
        notes=fit._facts.get("reading", []),
        part=section(fit, fit.place, "fit"),
        exhibits=grouped([*exhibits, *model_exhibits(fit)]),
        command=f"tbcal.calibrate(problem, {call})",
        **provenance([fit]),
    )


def model_exhibits(fit: Fit) -> list[Exhibit]:
    """The diagram and the table of flows, if the model has compartments."""
    if (flows := flows_of(fit)).empty:
        return []
    table = Exhibit("flows", "The model", "Every flow.", flows)
    if len({*flows["from"], *flows["to"]}) > MOST_COMPARTMENTS:
        return [table]
    return [Exhibit("diagram", "The model", "Drawn from its declaration.", diagram(fit)), table]


def grouped(exhibits: Sequence[Exhibit]) -> list[tuple[str, list[Picture], dict[str, Table]]]:
    """Under each heading, its pictures and its tables by caption."""
    groups = []
    for heading, group in itertools.groupby(exhibits, lambda exhibit: exhibit.heading):
        members = list(group)
        pictures = [Picture.of(e.content, e.caption) for e in members if not is_table(e.content)]
        tables = {e.caption: Table.of(flat(e.content)) for e in members if is_table(e.content)}
        groups.append((heading, pictures, tables))
    return groups


def provenance(fits: list[Fit]) -> dict[str, Any]:
    """The versions behind some fits, and the fixed numbers that they share."""
    fixed = [fit._described("fixed") for fit in fits] or [{}]
    shared = {
        name: number(value)
        for name, value in fixed[0].items()
        if not isinstance(value, dict | list) and all(f.get(name) == value for f in fixed)
    }
    return {"versions": fits[0]._described("versions") if fits else {}, "fixed": shared}
