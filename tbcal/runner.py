"""Run a study into a folder."""

from dataclasses import dataclass, replace
from pathlib import Path

from .calibration import calibrate, check_settings
from .errors import CalibrationError, InputError
from .files import PathLike, as_csv, file_stem, write_text
from .fit import Fit
from .parallel import parallel_map
from .progress import progress
from .results import comparison_table, diagnostics_table, results_table
from .study import Request, Study


@dataclass(frozen=True)
class Outcome:
    """What a run produced. A place that could not be fitted has the reason instead of a fit."""

    folder: Path
    stages: dict[str, Fit]
    places: dict[str, Fit | str]


def run_study(study: Study, request: Request, out: PathLike) -> Outcome:
    """Calibrate every place, analyse, and write the results into the new or empty folder `out`."""
    folder = Path(out)
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is in use. Choose a new or empty folder.")
    draws = study.draws if request.draws is None else request.draws
    method = check_settings(request.method or study.method, draws, request.seed, {})
    targets = request.targets or next(iter(study.target_sets))
    request = replace(request, method=method, draws=draws, targets=targets)
    problem = study.problem(request)
    if request.places and "all" not in request.places:
        problem = problem.at(*request.places)
    folder.mkdir(parents=True, exist_ok=True)

    problem, stages = study.prepare(problem, request)
    for name, stage in stages.items():
        stage.save(folder / "stages" / f"{file_stem(name)}.nc")

    def fit_place(place: str) -> Fit | str:
        try:
            fit = calibrate(problem.at(place), method, draws=draws, seed=request.seed)
        except CalibrationError as error:
            return str(error)
        fit.save(folder / "fits" / f"{file_stem(place)}.nc")
        return fit

    places = {}
    with progress("Places", len(problem.places)) as bar:
        for place, fit in zip(problem.places, parallel_map(fit_place, problem.places), strict=True):
            places[place] = fit
            bar.advance()
    write_text(folder / "diagnostics.csv", as_csv(diagnostics_table(places, method)))

    if fits := {place: fit for place, fit in places.items() if isinstance(fit, Fit)}:
        analysis = study.analyse(problem, fits, request)
        results = results_table(analysis.results)
        write_text(folder / "results.csv", as_csv(results))
        write_text(folder / "comparison.csv", as_csv(comparison_table(results, analysis.published)))
    return Outcome(folder, stages, places)
