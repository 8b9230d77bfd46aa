"""Run a study into a folder."""

import shlex
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from .calibration import calibrate, check_settings, check_suits
from .errors import CalibrationError, InputError
from .exhibit import Exhibit, flat, is_table
from .files import PathLike, write_text
from .fit import Fit
from .folder import Saved, fit_path
from .parallel import parallel_map
from .problem import Problem
from .progress import progress
from .readers.boundaries import read_boundaries
from .results import comparison_table, results_table
from .study import Analysis, Request, Study, study_name


def set_up(study: Study, request: Request) -> tuple[Problem, Request]:
    """Check a request and fill in its defaults, and build its problem. Nothing is compiled."""
    draws = study.draws if request.draws is None else request.draws
    method = check_settings(request.method or study.method, draws, request.seed, {})
    targets = request.targets or next(iter(study.target_sets))
    request = replace(request, method=method, draws=draws, targets=targets)
    problem = study.problem(request)
    check_suits(method, problem.model)
    if request.places and "all" not in request.places:
        problem = problem.at(*(study.aliases.get(p.casefold(), p) for p in request.places))
    return problem, request


def run_study(
    study: Study, request: Request, out: PathLike, *, geojson: PathLike | None = None
) -> Saved:
    """Calibrate every place, analyse, and write the results into the new or empty folder `out`."""
    folder = Path(out)
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is in use. Choose a new or empty folder.")
    problem, request = set_up(study, request)
    if geojson is not None:
        read_boundaries(geojson, problem.places)
    folder.mkdir(parents=True, exist_ok=True)

    problem, stages = study.prepare(problem, request)
    for name, stage in stages.items():
        stage.save(fit_path(folder, name, "stages"))
    places = _fit_places(problem, request, study.options.get(request.method, {}), folder)
    fits = {place: fit for place, fit in places.items() if isinstance(fit, Fit)}
    analysis = study.analyse(problem, fits, request) if fits else Analysis(results={})
    results = results_table(analysis.results)
    run = Saved(
        folder,
        title=study.title,
        command=_command(study, request),
        method=request.method,
        stages=stages,
        places=places,
        results=results,
        comparison=comparison_table(results, analysis.published),
        notes=list(analysis.notes),
        exhibits=[_drawn(exhibit) for exhibit in analysis.exhibits],
    )
    run.write()
    write_report(run, geojson)
    return run


def write_report(run: Saved, geojson: PathLike | None = None) -> Path:
    """Write a run's page, in place of any earlier one."""
    from .report.page import run_page

    path = run.folder / "report.html"
    with progress("Report"):
        write_text(path, run_page(run, geojson), overwrite=True)
    return path


def _drawn(exhibit: Exhibit) -> Exhibit:
    """An exhibit as it is stored: a flat table, or SVG."""
    from .report.style import as_svg

    content = exhibit.content
    return replace(exhibit, content=flat(content) if is_table(content) else as_svg(content))


def _fit_places(
    problem: Problem, request: Request, options: Mapping[str, Any], folder: Path
) -> dict[str, Fit | str]:
    def fit_place(place: str) -> Fit | str:
        try:
            fit = calibrate(
                problem.at(place),
                request.method,
                draws=request.draws or 0,
                seed=request.seed,
                **options,
            )
        except CalibrationError as error:
            return str(error)
        fit.save(fit_path(folder, place))
        return fit

    places = {}
    with progress("Places", len(problem.places)) as bar:
        for place, fit in zip(problem.places, parallel_map(fit_place, problem.places), strict=True):
            places[place] = fit
            bar.advance()
    return places


def _command(study: Study, request: Request) -> str:
    """What to type to repeat a run."""
    name = study_name(study)
    if name is None or not all(isinstance(v, str | int | float) for v in request.values.values()):
        return f"tbcal.run_study({type(study).__name__}(), {request!r}, out)"
    options = [("place", place) for place in request.places]
    options += [
        (key, getattr(request, key)) for key in ("targets", "priors", "method", "draws", "seed")
    ]
    options += [("set", f"{key}={value}") for key, value in request.values.items()]
    words = [word for key, value in options if value != "" for word in (f"--{key}", str(value))]
    return shlex.join(["tbcal", "run", name, *words])
