"""The No-U-Turn sampler, through numpyro, in coordinates whitened at the main mode."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from ..density import Density
from ..errors import CalibrationError, InputError, require_count
from ..parallel import parallel_map
from ..posterior import Posterior
from ..progress import Bar, progress
from .modes import best_prior_draws, climb, covariance_at, distance
from .sample import MAX_RHAT, MIN_ESS, Sample

_BLOCK = 25  # transitions in one compiled call
_MOST_FOR_DENSE = 12  # with more parameters, a short warm-up cannot improve on the curvature


def nuts(
    density: Density,
    draws: int,
    rng: np.random.Generator,
    *,
    chains: int = 4,
    warmup: int = 400,
    target_accept: float | None = None,
    max_tree_depth: int = 10,
    max_thinning: int = 8,
    starts: int = 4,
) -> Sample:
    """Run `chains` chains from dispersed points around the best of `starts` optimisations.

    While R-hat or the ESS falls short, the chains are doubled in length and thinned, up to
    `max_thinning`. Unless `target_accept` is given, divergences bring a rerun with smaller steps.
    """
    require_count("chains", chains, 2)
    require_count("draws", draws, 4 * chains)
    require_count("warmup", warmup, 0)
    require_count("max_tree_depth", max_tree_depth)
    require_count("max_thinning", max_thinning)
    require_count("starts", starts)
    if target_accept is not None and not 0 < target_accept < 1:
        raise InputError(f"`target_accept` must lie between 0 and 1, not {target_accept}.")
    kernel = (density.forward, warmup, max_tree_depth)
    length = math.ceil(draws / chains)
    with progress("NUTS") as bar:
        bar.note("finding the mode")
        centre, factor, elsewhere = _main_mode(density, starts, rng)
        for accept in (0.85, 0.95, 0.99) if target_accept is None else (target_accept,):
            bar.note(f"target acceptance {accept}")
            geometry = jax.device_put((density.pure, centre, factor, np.float64(accept)))
            runners = [_Chain(density, kernel, geometry, rng) for _ in range(chains)]
            trace, thinning = _sample(runners, warmup, length, max_thinning, bar)
            if not trace["diverging"].any():
                break
    thinned: dict[str, Any] = {
        name: values[:, thinning - 1 :: thinning] for name, values in trace.items()
    }
    facts = {
        "transitions": trace["diverging"].size,
        "divergences": int(trace["diverging"].sum()),
        "deepest_trees": int((trace["tree_depth"] >= max_tree_depth).sum()),
        "thinning": thinning,
        "target_accept": accept,
        "mass_in_other_modes": elsewhere,
        "bfmi": _bfmi(trace["energy"]),
    }
    # A draw is marked as diverging if any transition since the last kept draw was.
    thinned["diverging"] = trace["diverging"].reshape(chains, length, thinning).any(axis=-1)
    return Sample(thinned.pop("position"), facts, stats=thinned)


def _main_mode(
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


class _Chain:
    """One chain, which runs on in compiled blocks."""

    def __init__(
        self, density: Density, kernel: tuple, geometry: tuple, rng: np.random.Generator
    ) -> None:
        self._density, self._kernel, self._geometry = density, kernel, geometry
        self._blocks: list[dict[str, np.ndarray]] = []
        centre, factor = map(np.asarray, geometry[1:3])
        self._centre, self._factor = centre, factor
        peak, _ = density.value_and_gradient(centre)
        for attempt in range(100):
            position = 1.5 * 0.9**attempt * rng.standard_normal(density.size)
            height, slope = density.value_and_gradient(centre + factor @ position)
            if np.all(np.isfinite(slope)) and height > peak - 10 - 2 * density.size:
                break
        else:
            raise CalibrationError(
                "NUTS found no start with a finite gradient. Look for a division by zero, or a "
                "root or logarithm of zero, even in the unused branch of jnp.where; or use IMIS."
            )
        start = ParamInfo(position, np.float64(-height), -factor.T @ slope)
        self._state = _begin(kernel, geometry, start, jax.random.key(rng.integers(2**62)))

    def run_to(self, transitions: int, bar: Bar) -> dict[str, np.ndarray]:
        """The first `transitions` of the chain, warm-up included."""
        while len(self._blocks) * _BLOCK < transitions:
            self._state, block, failures = _advance(self._kernel, self._geometry, self._state)
            block = jax.device_get(block)
            block["position"] = self._centre + block["position"] @ self._factor.T
            self._blocks.append(block)
            self._density.count(block["n_steps"].sum(), failures)
            bar.advance(_BLOCK)
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:transitions], *self._blocks)


def _sample(
    chains: list[_Chain], warmup: int, length: int, max_thinning: int, bar: Bar
) -> tuple[dict[str, np.ndarray], int]:
    """Every transition after warm-up, and the thinning that leaves `length` a chain."""
    from arviz_stats.base import array_stats

    thinning = 1
    while True:
        total = warmup + length * thinning
        bar.expect(len(chains) * (total if thinning == 1 else length * thinning // 2))
        runs = list(parallel_map(partial(_Chain.run_to, transitions=total, bar=bar), chains))
        trace = jax.tree.map(lambda *parts: np.stack(parts)[:, warmup:], *runs)
        kept = np.moveaxis(trace["position"][:, thinning - 1 :: thinning], -1, 0)
        with np.errstate(all="ignore"):
            tail = array_stats.ess(kept, method="tail", prob=(0.05, 0.95))
            ess = min(array_stats.ess(kept).min(), tail.min())
            mixed = array_stats.rhat(kept).max() < MAX_RHAT
        ample = ess >= min(MIN_ESS, kept[0].size / 2)
        if (mixed and ample) or 2 * thinning > max_thinning:
            return trace, thinning
        thinning *= 2


def _bfmi(energy: np.ndarray) -> float:
    from arviz_stats.base import array_stats

    with np.errstate(all="ignore"):
        return float(np.min(array_stats.bfmi(energy)))


def _prepare(
    kernel: tuple, geometry: tuple, start: ParamInfo, key: jax.Array, failed: Callable[[Any], None]
) -> tuple[Any, Callable[[Any], Any]]:
    """numpyro's initial state and transition. The place's data stay arguments throughout."""
    forward, warmup, max_tree_depth = kernel
    posterior: Posterior
    posterior, centre, factor, accept = geometry

    def energy_and_gradient(position: jax.Array) -> tuple[Any, Any]:
        height, slope = posterior.value_and_gradient(centre + factor @ position, forward)
        failed(jnp.isnan(height))
        return jnp.where(jnp.isnan(height), jnp.inf, -height), -factor.T @ slope

    potential = jax.custom_vjp(lambda position: energy_and_gradient(position)[0])
    potential.defvjp(energy_and_gradient, lambda slope, weight: (weight * slope,))
    initialise, transition = hmc(potential, algo="NUTS")
    state = initialise(
        start,
        warmup,
        step_size=0.5,
        dense_mass=len(centre) <= _MOST_FOR_DENSE,
        target_accept_prob=accept,
        trajectory_length=None,
        max_tree_depth=max_tree_depth,
        rng_key=key,
    )
    return state, transition


@partial(jax.jit, static_argnums=0)
def _begin(kernel: tuple, geometry: tuple, start: ParamInfo, key: jax.Array) -> Any:
    state, _ = _prepare(kernel, geometry, start, key, lambda failed: None)
    # Weakly typed numbers would make the second block compile again.
    return jax.tree.map(lambda x: x.astype(x.dtype) if x.weak_type else x, state)


@partial(jax.jit, static_argnums=0)
def _advance(kernel: tuple, geometry: tuple, state: Any) -> tuple[Any, dict[str, Any], Any]:
    failures = jax.new_ref(jnp.zeros((), int))

    def failed(happened: Any) -> None:
        failures[...] += happened.astype(int)

    here = ParamInfo(state.z, state.potential_energy, state.z_grad)
    _, transition = _prepare(kernel, geometry, here, state.rng_key, failed)

    def step(state: Any, _: None) -> tuple[Any, dict[str, Any]]:
        state = transition(state)
        return state, {
            "position": state.z,
            "lp": -state.potential_energy,
            "energy": state.energy,
            "diverging": state.diverging,
            "n_steps": state.num_steps,
            "tree_depth": jnp.log2(state.num_steps + 0.5).astype(int) + 1,
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
        }

    state, block = jax.lax.scan(step, state, length=_BLOCK)
    return state, block, failures[...]
