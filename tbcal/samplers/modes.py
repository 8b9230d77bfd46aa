"""Local maxima of a density, and the normal approximation at each."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize

from ..compute.parallel import parallel_map
from .density import Density
from .weights import require_any

Gradient = Callable[[np.ndarray], tuple[float, np.ndarray]]
_STEP = 1e-5  # of the prior's spread, for finite differences


@dataclass(frozen=True)
class Peak:
    """Where a climb ended."""

    point: np.ndarray
    height: float  # the log density
    converged: bool


def best_prior_draws(density: Density, count: int, rng: np.random.Generator) -> np.ndarray:
    """Up to `count` good and well separated places to climb from, best first."""
    for size in (2048, 16_384, 131_072):  # more only where ranges leave too few feasible
        points = density.draw_prior(size, rng)
        prior, likelihood = density.evaluate(points)
        if np.isfinite(likelihood).sum() >= count:
            break
    require_any(density, likelihood)
    heights = prior + likelihood
    starts: list[np.ndarray] = []
    feasible = np.isfinite(heights)
    points, heights = points[feasible], heights[feasible]
    crowd = max(len(points) // (4 * count), 1)
    while len(starts) < count and len(points):
        starts.append(points[heights.argmax()])
        farther = np.argsort(np.square((points - starts[-1]) / density.spread).sum(1))[crowd:]
        points, heights = points[farther], heights[farther]
    return np.array(starts)


def finite_differences(density: Density) -> Gradient:
    """The gradient from one batch of runs. It suits any model, and compiles nothing new."""
    steps = _STEP * density.spread
    offsets = np.vstack([np.zeros(density.size), np.diag(steps), -np.diag(steps)])

    def gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
        heights = np.add(*density.evaluate(point + offsets))
        up, down = heights[1:].reshape(2, -1)
        with np.errstate(invalid="ignore"):
            return float(heights[0]), (up - down) / (2 * steps)

    return gradient


def climb(
    gradient: Gradient,
    start: np.ndarray,
    spread: np.ndarray,
    iterations: int = 1000,
    known: Callable[[np.ndarray], bool] = lambda point: False,
) -> Peak:
    """Maximise by L-BFGS, backing away from points where the model fails, until a `known` one."""
    first, _ = gradient(start)
    best = Peak(start, first, False)

    def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        height, slope = gradient(scaled * spread)
        if not (np.isfinite(height) and np.all(np.isfinite(slope))):
            return -first + 1.0, np.zeros_like(scaled)  # the line search cannot take infinity
        if height > best.height:
            best = Peak(scaled * spread, height, False)
        return -height, -slope * spread

    def stop_if_known(_: np.ndarray) -> None:
        if known(best.point):
            raise StopIteration

    options = {"maxiter": iterations, "ftol": 1e-12, "gtol": 1e-5, "maxls": 40}
    result = optimize.minimize(
        objective,
        start / spread,
        jac=True,
        method="L-BFGS-B",
        options=options,
        callback=stop_if_known,
    )
    # Near a peak, rounding can end the line search before the formal test is met.
    level = result.status == 2 and np.abs(result.jac).max() < 1e-2
    return Peak(best.point, best.height, bool((result.success and result.fun <= -first) or level))


def covariance_at(gradient: Gradient, point: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The inverse curvature at a peak, made positive and at most twice the prior's width."""
    step = 10 * _STEP
    rows = [
        (gradient(point - move)[1] - gradient(point + move)[1]) * spread / (2 * step)
        for move in np.diag(step * spread)
    ]
    curvature = np.nan_to_num(np.array(rows), nan=0, posinf=0, neginf=0)
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    values = np.clip(np.abs(values), 0.25, 1e12)
    return (vectors / values) @ vectors.T * np.outer(spread, spread)


def distance(points: np.ndarray, centre: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Squared Mahalanobis distances."""
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    return np.square((points - centre) @ whitening.T).sum(axis=-1)


def main_mode(
    density: Density, starts: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """The mode with most mass, the Cholesky factor there, and other modes' share of the mass."""
    gradient, spread = density.value_and_gradient, density.spread
    search = partial(climb, gradient, spread=spread)
    peaks = list(parallel_map(search, list(best_prior_draws(density, starts, rng))))
    modes: list[tuple[float, np.ndarray, np.ndarray]] = []
    for peak in sorted(peaks, key=lambda peak: -peak.height):
        if not modes or (
            peak.converged and all(_apart(density, peak.point, *mode[1:]) for mode in modes)
        ):
            covariance = covariance_at(gradient, peak.point, spread)
            modes.append(
                (peak.height + np.linalg.slogdet(covariance)[1] / 2, peak.point, covariance)
            )
    mass, centre, covariance = max(modes, key=lambda mode: mode[0])
    total = sum(math.exp(mode[0] - mass) for mode in modes)
    return centre, np.linalg.cholesky(covariance), 1 - 1 / total


def _apart(density: Density, point: np.ndarray, mode: np.ndarray, covariance: np.ndarray) -> bool:
    """Whether a valley separates two peaks."""
    if distance(point, mode, covariance) < 9:
        return False
    heights = np.add(*density.evaluate(np.linspace(point, mode, 16)))
    return bool(heights.min() < heights[0] - 3)
