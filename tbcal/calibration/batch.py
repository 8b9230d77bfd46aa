"""Many places at once: each saved as it finishes, and none stopped by another's failure."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from threadpoolctl import threadpool_limits

from ..compute.parallel import Job, Send, as_finished
from ..compute.progress import progress
from ..errors import CalibrationError, InputError
from ..fits.fit import Fit, load
from ..posterior.problem import Problem
from ..storage.checkpoints import Journal
from ..storage.fingerprint import digest
from ..storage.resume import Ledger, fit_path
from .methods import Settings, fit_one
from .record import as_json

CHECKPOINT_SECONDS = 30.0


@dataclass(frozen=True, eq=False)
class _Plan:
    problem: Problem
    settings: Settings
    interval: float | None  # between checkpoints


def fit_places(
    problem: Problem, settings: Settings, ledger: Ledger | None = None, kind: str = "fits"
) -> dict[str, Fit | Exception]:
    """Each place's fit, or what stopped it. Those that the ledger has already are only loaded."""
    places = problem.places or ("",)
    found: dict[str, Fit | Exception] = {}
    if ledger is not None:
        ledger.agree(kind, _origin(problem, settings))
        saved = {place: fit_path(ledger.folder, place, kind) for place in places}
        found |= {place: load(path) for place, path in saved.items() if path.exists()}
    waiting = [(p, ledger.pages(kind, p) if ledger else []) for p in places if p not in found]
    job = Job(_fit, (_Plan(problem, settings, CHECKPOINT_SECONDS if ledger else None),))

    def receive(message: Sequence[Any]) -> None:
        assert ledger is not None
        ledger.add_page(kind, *message)

    # With one thread, linear algebra rounds alike here and on any worker.
    with threadpool_limits(1, "blas"), progress("Places", len(waiting), len(places) > 1) as bar:
        for position, outcome in as_finished(job, waiting, receive):
            place = waiting[position][0]
            found[place] = outcome
            if ledger is not None and isinstance(outcome, Fit):
                ledger.keep(kind, place, outcome.save)
            bar.advance()
    if ledger is not None:
        ledger.tidy(kind)
    if all(isinstance(outcome, InputError) for outcome in found.values()):
        raise next(outcome for outcome in found.values() if isinstance(outcome, InputError))
    return {place: found[place] for place in places}


def reason(error: Exception) -> str:
    """Why a place has no fit, in a sentence."""
    ours = isinstance(error, InputError | CalibrationError)
    return str(error) if ours else f"It stopped with {type(error).__name__}: {error}"


def _fit(plan: _Plan, _: None, task: tuple[tuple[str, list[bytes]], Send]) -> Fit | Exception:
    (place, pages), send = task
    journal = Journal()
    if plan.interval is not None:
        journal = Journal(pages, lambda page: send((place, page)), plan.interval)
    try:
        return fit_one(plan.problem.at(place) if place else plan.problem, plan.settings, journal)
    except (InputError, CalibrationError) as error:
        return error  # as a value, since a retry would end the same way


def _origin(problem: Problem, settings: Settings) -> dict[str, dict[str, Any]]:
    """Everything that decides the fits."""
    each = {place: problem.at(place) for place in problem.places} or {"": problem}
    posterior = next(iter(each.values()))._posterior()
    point = posterior.space.with_noise(np.zeros((1, posterior.space.size)), np.random.default_rng())
    program = jax.jit(lambda posterior, point: posterior.terms(point)).lower(posterior, point[0])
    return {
        "settings": json.loads(as_json(asdict(settings))),
        "data": {place: _data(one) for place, one in each.items()},
        "model": {"": digest(program.as_text().encode())},
    }


def _data(problem: Problem) -> str:
    return digest((_by_name(problem.priors), as_json(problem.fixed), problem.targets.to_csv()))


def _by_name(priors: Any) -> Any:
    """Distributions as dicts, since the order of their own leaves differs between processes."""

    def is_prior(node: Any) -> bool:
        return isinstance(node, dist.Distribution)

    def opened(node: Any) -> Any:
        if not is_prior(node):
            return node
        fields = {name: vars(node).get(name) for name in node.gather_pytree_data_fields()}
        return {type(node).__name__: _by_name(fields)}

    return jax.tree.map(opened, priors, is_leaf=is_prior)
