"""From a problem to a fit."""

import inspect
import zlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .density import Density
from .errors import InputError, hint, require_count, unknown
from .fit import Fit
from .model import Model, new_seeds
from .parallel import parallel_map
from .particles import filter_rows
from .problem import Problem
from .progress import progress
from .record import record
from .running import as_arrays
from .samplers.imis import imis
from .samplers.nuts import nuts
from .samplers.optimise import lbfgs, nelder_mead
from .samplers.sample import Sample
from .samplers.sir import sir
from .samplers.twin import twin

METHODS: dict[str, Callable[..., Sample]] = {
    "sir": sir,
    "imis": imis,
    "nuts": nuts,
    "twin": twin,
    "nelder-mead": nelder_mead,
    "lbfgs": lbfgs,
}


def calibrate(
    problem: Problem,
    method: str | None = None,
    *,
    draws: int = 2000,
    seed: int = 0,
    **options: Any,
) -> Fit:
    """Fit one place. The same seed gives the same fit, on any number of cores.

    Args:
        method: `"sir"`, `"imis"`, `"nuts"` or `"twin"` for a posterior; `"nelder-mead"` or
            `"lbfgs"` for its mode alone. By default IMIS, or `"twin"` for a model that has one.
        draws: how many equally weighted draws to return.
        options: the method's own settings.
    """
    method = method or ("imis" if problem.model.twin is None else "twin")
    method = check_settings(method, draws, seed, options)
    check_suits(method, problem.model)
    posterior = problem._posterior()
    if not problem._targets and posterior.custom is None:
        raise InputError("There is nothing to fit to: give `targets` or `log_likelihood`.")
    if posterior.space.discrete and method != "sir":
        raise InputError(f"{posterior.space.discrete[0]!r} has a discrete prior. Use method='sir'.")
    place = "".join(problem.places)
    rng = random_numbers(seed, place)
    density = Density(posterior, problem.model.batch, problem.model.gradient, problem.model.twin)
    sample = METHODS[method](density, draws, rng, **options)
    runs = {"model_runs": density.runs, "failed_runs": density.failures}
    settings = {"place": place, "method": method, "draws": draws, "seed": seed, "options": options}
    return Fit(record(problem, replace(sample, facts=sample.facts | runs), settings, rng))


def calibrate_places(
    problem: Problem, method: str | None = None, **settings: Any
) -> dict[str, Fit]:
    """Fit every place on its own, as `calibrate(problem.at(place), ...)` would."""
    if not problem.places:
        raise InputError("The problem names no places. Use `calibrate`.")
    fits = {}
    with progress("Places", len(problem.places)) as bar:
        results = parallel_map(
            lambda p: calibrate(problem.at(p), method, **settings), problem.places
        )
        for place, fit in zip(problem.places, results, strict=True):
            fits[place] = fit
            bar.advance()
    return fits


def particle_likelihood(
    problem: Problem,
    params: Mapping[str, Any] | pd.DataFrame,
    *,
    particles: int = 100,
    seed: int = 0,
) -> np.ndarray:
    """The log of a particle filter's unbiased estimate of a stochastic model's likelihood.

    There is one estimate for each row of `params`. A stepwise model is resampled at each of its
    times; for any other, the estimate is the mean over whole runs.
    """
    require_count("particles", particles)
    if not problem.model.stochastic:
        raise InputError("The model is deterministic, so its likelihood needs no particles.")
    free = {name: np.atleast_1d(values) for name, values in as_arrays(params).items()}
    seeds = new_seeds(random_numbers(seed, *problem.places), len(next(iter(free.values()))))
    return filter_rows(problem._posterior(), free, seeds, particles, problem.model.batch)[0]


def check_suits(method: str, model: Model) -> None:
    """Refuse a method that cannot fit a model."""
    if model.stochastic and method in ("nuts", "nelder-mead", "lbfgs"):
        raise InputError(
            f"{method} cannot fit a stochastic model. Use the method twin or sir, or fit its "
            "deterministic twin, `problem.twin()`."
        )
    if method == "twin" and model.twin is None:
        raise InputError("The method twin needs a stochastic model that has a twin. Use imis.")


def random_numbers(seed: int, *names: str) -> np.random.Generator:
    """A stream that depends on the seed and the names alone, and not on any order of work."""
    return np.random.default_rng([seed, *(zlib.crc32(name.encode()) for name in names)])


def check_settings(method: str, draws: int, seed: int, options: dict[str, Any]) -> str:
    """Refuse unknown or impossible settings, and return the method's own spelling."""
    name = str(method).casefold().replace("_", "-")
    if name not in METHODS:
        raise unknown("method", method, METHODS)
    require_count("draws", draws)
    require_count("seed", seed, 0)
    known = list(inspect.signature(METHODS[name]).parameters)[3:]
    for option in options.keys() - known:
        raise InputError(f"{name} has no setting {option!r}. {hint(option, known)}")
    return name
