"""Run a study into a folder, or resume the run that is there."""

import itertools
import re
import shlex
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from .batch import fit_places, reason
from .errors import CalibrationError, InputError
from .exhibit import Exhibit, flat, is_table
from .files import PathLike, write_text
from .fit import Fit
from .fitting import Settings, checked
from .folder import MANIFEST, Saved, read_folder
from .joint import JOINT, Joint
from .ledger import Ledger, fit_path, opened, require_usable, started_by
from .problem import Problem
from .progress import progress
from .readers.boundaries import read_boundaries
from .results import comparison_table, results_table
from .study import EXTRAS, Analysis, Request, Study, study_name

REPORT = "report.html"


def set_up(study: Study, request: Request) -> tuple[Problem, Request]:
    """Check a request and fill in its defaults, and build its problem. Nothing is compiled."""
    for name in EXTRAS:
        if getattr(request, name) not in (None, False, "", ()) and name not in study.extras:
            raise InputError(f"This study does not take --{name}.")
    everywhere = any(place.casefold() == "all" for place in request.places)
    request = replace(
        request,
        places=() if everywhere else request.places,
        method=request.method or study.method,
        # R-hat needs more draws to stay under its limit for all of a joint fit's parameters.
        draws=study.draws * (1 + request.pooled) if request.draws is None else request.draws,
        targets=request.targets or next(iter(study.target_sets)),
    )
    problem = study.problem(request)
    request = replace(request, method=_settings(study, request, problem, request.method).method)
    if request.places:
        problem = problem.at(*(study.place(name, request) for name in request.places))
    return problem, request


def run_study(
    study: Study,
    request: Request,
    out: PathLike | None = None,
    *,
    geojson: PathLike | None = None,
) -> Saved:
    """Calibrate every place, analyse, and write the results into a folder.

    `out` is new or empty, or holds the same run, which then resumes. By default it is that run's
    unfinished folder under `results/`, or else the next free one.
    """
    if out is not None:
        require_usable(Path(out))
    problem, request = set_up(study, request)
    joint = study.joint(request) if request.pooled else None
    if geojson is not None:
        read_boundaries(geojson, problem.places)
    command = _command(study, request)
    with opened(_default_folder(study, command) if out is None else out, command) as ledger:
        folder = ledger.folder
        saved_before = set(folder.glob("*/*.nc"))
        problem, stages = study.prepare(problem, request)
        settings = _settings(study, request, problem, request.method)
        outcomes = fit_places(problem, settings, ledger, "fits" if joint is None else "separate")
        for name, stage in stages.items():
            _keep(stage, fit_path(folder, name, "stages"))
        extra = Analysis(results={})
        if joint is not None:
            together = _settings(study, request, joint, "nuts")
            stages[JOINT], outcomes, extra = _pool(joint, together, ledger, outcomes)
            problem = joint.problem
        if (folder / MANIFEST).exists() and set(folder.glob("*/*.nc")) == saved_before:
            run = read_folder(folder)
        else:
            run = _analyse(study, request, problem, outcomes, extra)
            run = replace(run, folder=folder, command=command, stages=stages)
            for name in (MANIFEST, REPORT):  # of a run in which places had failed
                (folder / name).unlink(missing_ok=True)
            run.write()
        if geojson is not None or not (folder / REPORT).exists():
            write_report(run, geojson)
    return run


def write_report(run: Saved, geojson: PathLike | None = None) -> Path:
    """Write a run's page, in place of any earlier one."""
    from .report.page import run_page

    with progress("Report"):
        write_text(run.folder / REPORT, run_page(run, geojson), overwrite=True)
    return run.folder / REPORT


def _settings(study: Study, request: Request, problem: Problem, method: str) -> Settings:
    """With `pooled`, the request's own options are for the joint fit alone."""
    name = checked(problem, method, request.draws or 0, request.seed, {}).method
    own = request.options if request.pooled == isinstance(problem, Joint) else {}
    options = {**study.options.get(name, {}), **own}
    return checked(problem, name, request.draws or 0, request.seed, options)


def _keep(fit: Fit, path: Path) -> None:
    if not path.exists():
        fit.save(path)


def _pool(
    joint: Joint, settings: Settings, ledger: Ledger, separate: Mapping[str, Fit | Exception]
) -> tuple[Fit, dict[str, Fit | Exception], Analysis]:
    """The joint fit, each place's part of it, and how those compare with the separate fits."""
    from .report.pooling import pooling_exhibits

    fit = fit_places(joint, settings, ledger, "stages")[JOINT]
    if isinstance(fit, Exception):
        raise CalibrationError(f"The joint fit failed. {reason(fit)}") from fit
    fits = joint.split(fit)
    for place, part in fits.items():
        _keep(part, fit_path(ledger.folder, place))
    alone = {place: each for place, each in separate.items() if isinstance(each, Fit)}
    notes, exhibits = pooling_exhibits(joint.differences(fit), fits, alone)
    return fit, dict(fits), Analysis(results={}, notes=notes, exhibits=exhibits)


def _analyse(
    study: Study,
    request: Request,
    problem: Problem,
    outcomes: Mapping[str, Fit | Exception],
    extra: Analysis,
) -> Saved:
    fits = {place: fit for place, fit in outcomes.items() if isinstance(fit, Fit)}
    analysis = study.analyse(problem, fits, request) if fits else Analysis(results={})
    results = results_table(analysis.results)
    return Saved(
        Path(),
        title=study.title,
        command="",
        method=request.method,
        stages={},
        places={p: fit if isinstance(fit, Fit) else reason(fit) for p, fit in outcomes.items()},
        results=results,
        comparison=comparison_table(results, analysis.published),
        notes=[*extra.notes, *analysis.notes],
        exhibits=[_drawn(exhibit) for exhibit in (*extra.exhibits, *analysis.exhibits)],
    )


def _drawn(exhibit: Exhibit) -> Exhibit:
    """An exhibit as it is stored: a flat table, or SVG."""
    from .report.style import as_svg

    content = exhibit.content
    return replace(exhibit, content=flat(content) if is_table(content) else as_svg(content))


def _default_folder(study: Study, command: str) -> Path:
    name = study_name(study) or type(study).__name__.lower()
    names = itertools.chain([name], (f"{name}-{n}" for n in itertools.count(2)))
    return next(
        folder
        for folder in map(Path("results").joinpath, names)
        if not folder.exists() or (started_by(folder) == command and not (folder / REPORT).exists())
    )


def _command(study: Study, request: Request) -> str:
    """What to type to repeat a run."""
    name, given = study_name(study), [*request.values.values(), *request.options.values()]
    if name is None or not all(isinstance(value, str | int | float) for value in given):
        call = f"tbcal.run_study({type(study).__name__}(), {request!r}, out)"
        return re.sub(r" at 0x[0-9a-f]+", "", call)
    options: list[tuple[str, object]] = [("place", place) for place in request.places]
    options += [("who", file) for file in request.who]
    plain = ("unaids", "until", "targets", "priors", "method", "draws", "seed")
    options += [(key, value) for key in plain if (value := getattr(request, key)) not in ("", None)]
    options += [("set", f"{key}={value}") for key, value in request.values.items()]
    options += [("option", f"{key}={value}") for key, value in request.options.items()]
    words = [word for key, value in options for word in (f"--{key}", str(value))]
    return shlex.join(["tbcal", "run", name, *words, *["--pooled"] * request.pooled])
