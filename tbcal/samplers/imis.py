"""Incremental mixture importance sampling (Raftery and Bao 2010, Biometrics 66: 1162-73)."""

import math

import numpy as np
from scipy.special import softmax

from ..compute.progress import progress
from ..errors import InputError, require_count, unknown
from .density import Density
from .modes import climb, covariance_at, distance, finite_differences
from .moments import fit_normal, temper
from .sample import Sample
from .weights import ample_ess, is_ample, require_any, resample, summarise

MOST_FOR_LOCAL = 15  # with more parameters, no draw has near neighbours


class _Mixture:
    """The prior and a growing list of normal components, with every point drawn from them."""

    def __init__(self, density: Density, initial: int, rng: np.random.Generator) -> None:
        self._density, self._initial, self._rng = density, initial, rng
        self._components: list[tuple[np.ndarray, np.ndarray, float]] = []
        self.runs = density.draw_prior(initial, rng)  # points, each with any seeds
        self._prior, self._likelihood = density.evaluate(self.runs)
        require_any(density, self._likelihood)
        self._proposal = math.log(initial) + self._prior  # components weighted by their draws

    @property
    def points(self) -> np.ndarray:
        return self.runs[:, : self._density.size]

    @property
    def log_weights(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            ratio = self._prior + self._likelihood - self._proposal + math.log(len(self.points))
        return np.where(np.isnan(ratio), -np.inf, ratio)

    def flattened(self) -> np.ndarray:
        """Weights even enough to fit a component to: the likelihood is tempered if it must be."""
        with np.errstate(invalid="ignore"):
            base = np.nan_to_num(self._prior - self._proposal, nan=-np.inf, neginf=-np.inf)
        return temper(base, self._likelihood, 4 * self._density.size)

    def add(self, centre: np.ndarray, covariance: np.ndarray, size: int) -> None:
        """Draw `size` points from a new component."""
        factor = np.linalg.cholesky(covariance)
        scale = math.log(size) - np.log(np.diag(factor) * math.sqrt(2 * math.pi)).sum()
        self._components.append((centre, np.linalg.inv(factor).T, scale))
        new = centre + self._rng.standard_normal((size, len(centre))) @ factor.T
        runs = self._density.with_noise(new, self._rng)
        prior, likelihood = self._density.evaluate(runs)
        terms = [_log_normal(new, *component) for component in self._components]
        proposal = np.logaddexp.reduce([math.log(self._initial) + prior, *terms])
        earlier = np.logaddexp(self._proposal, _log_normal(self.points, *self._components[-1]))
        self.runs = np.vstack([self.runs, runs])
        self._prior = np.concatenate([self._prior, prior])
        self._likelihood = np.concatenate([self._likelihood, likelihood])
        self._proposal = np.concatenate([earlier, proposal])


def _log_normal(
    points: np.ndarray, centre: np.ndarray, whiten: np.ndarray, scale: float
) -> np.ndarray:
    standard = (points - centre) @ whiten
    return scale - np.einsum("ij,ij->i", standard, standard) / 2


def imis(
    density: Density,
    draws: int,
    rng: np.random.Generator,
    *,
    initial: int | None = None,
    increment: int | None = None,
    starts: int | None = None,
    components: str | None = None,
    ess: int | None = None,
    max_iterations: int = 200,
) -> Sample:
    """Start from `initial` prior draws, and add `increment` more around the heaviest each time.

    First, `starts` optimisations each add a component at a mode. It stops when the paper's rule is
    met (a resample is expected to be 1 - 1/e distinct), the ESS reaches `ess` and Pareto k is low.

    With `components="global"`, the default for many parameters, each component is instead fitted to
    all the weighted draws, and there is no optimisation unless `starts` asks for it.
    """
    components = components or ("local" if density.size <= MOST_FOR_LOCAL else "global")
    if components not in ("local", "global"):
        raise unknown("kind of components", components, ["local", "global"])
    local = components == "local"
    starts = 3 * (local and not density.stochastic) if starts is None else starts
    if starts and density.stochastic:
        raise InputError("A stochastic model cannot be optimised. Leave `starts` out.")
    if initial is None:
        initial = min(max(1000 * density.size, 2000), 20_000) if local else 4096
    increment = min(max(100 * density.size, 256), 2048) if increment is None else increment
    goal = ample_ess(draws) if ess is None else ess
    require_count("initial", initial, density.size + 2)
    require_count("increment", increment, density.size + 2)
    require_count("starts", starts, 0)
    require_count("ess", goal)
    require_count("max_iterations", max_iterations, 0)
    history: list[dict[str, float]] = []

    def finished() -> bool:
        log_weights = mixture.log_weights
        distinct = float((1 - (1 - softmax(log_weights)) ** draws).sum())
        facts = summarise(log_weights)
        history.append({"samples": len(log_weights), "expected_distinct": distinct, **facts})
        bar.advance()
        bar.note(f"ESS {facts['ess']:.0f} of {goal}")
        return distinct >= (1 - 1 / math.e) * draws and is_ample(facts, goal)

    with progress("IMIS") as bar:
        mixture = _Mixture(density, initial, rng)
        done = finished()
        if starts and not done:
            _add_modes(mixture, density, starts, increment)
            done = finished()
        for _ in range(max_iterations):
            if done:
                break
            if local:
                mixture.add(*_around_heaviest(mixture, density.spread, increment), increment)
            else:
                mixture.add(*fit_normal(mixture.points, mixture.flattened(), density), increment)
            done = finished()
    stopped = (
        f"IMIS reached its limit of {max_iterations} iterations before its stopping rule was met. "
        "Raise `max_iterations`, or use NUTS."
    )
    return resample(mixture.runs, mixture.log_weights, draws, rng, history, stopped * (not done))


def _add_modes(mixture: _Mixture, density: Density, starts: int, size: int) -> None:
    """The optimisation stage: climb from the heaviest draws, away from modes already found."""
    gradient = finite_differences(density)
    points, log_weights = mixture.points, mixture.log_weights
    crowd = len(points) // starts
    found: list[tuple[np.ndarray, np.ndarray]] = []

    def known(point: np.ndarray) -> bool:
        return any(distance(point, *mode) <= 1 for mode in found)

    for _ in range(starts):
        if not np.any(log_weights > -np.inf):
            break
        mode = climb(gradient, points[log_weights.argmax()], density.spread, 200, known).point
        if not known(mode):
            found.append((mode, covariance_at(gradient, mode, density.spread)))
            mixture.add(*found[-1], size)
        farther = np.argsort(distance(points, mode, np.diag(density.spread**2)))[crowd:]
        points, log_weights = points[farther], log_weights[farther]


def _around_heaviest(
    mixture: _Mixture, spread: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The heaviest point, and the weighted covariance of its nearest neighbours about it."""
    weights = softmax(mixture.log_weights)
    centre = mixture.points[weights.argmax()]
    offsets = (mixture.points - centre) / spread
    count = min(size, len(weights))
    near = np.argpartition(np.einsum("ij,ij->i", offsets, offsets), count - 1)[:count]
    # The heaviest point is at no distance, and its weight would shrink the component to nothing.
    near = near[near != weights.argmax()]
    shares = weights[near] + 1 / len(weights)
    covariance = (offsets[near].T * shares) @ offsets[near] / shares.sum()
    covariance += np.eye(len(centre)) * (1e-9 * np.trace(covariance) + 1e-30)
    return centre, covariance * np.outer(spread, spread)
