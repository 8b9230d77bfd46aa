"""Chains of numpyro's NUTS transition, which share one set of coordinates and one step size."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from ..compute.parallel import Job, spread, stop_if_abandoned
from ..errors import CalibrationError
from ..posterior.posterior import Posterior
from ..storage.checkpoints import Arrays
from .density import Density

BLOCK = 25  # transitions in one compiled call
_PRIOR_DRAWS = 2  # the weight of the present coordinates when new ones are estimated


class Chains:
    """Each chain's position is standard: its point is `centre + factor @ position`."""

    def __init__(
        self,
        density: Density,
        centre: np.ndarray,
        factor: np.ndarray,
        count: int,
        max_tree_depth: int,
        rng: np.random.Generator,
    ) -> None:
        self._density, self._centre, self._factor, self._rng = density, centre, factor, rng
        self._kernel = (density.forward, max_tree_depth)
        self._starts = _stacked([self._start() for _ in range(count)])
        self._step = 0.5

    def _start(self) -> Arrays:
        """A point more dispersed than the posterior, but not hopelessly far out."""
        density = self._density
        peak, _ = density.value_and_gradient(self._centre)
        for attempt in range(100):
            position = 1.5 * 0.9**attempt * self._rng.standard_normal(density.size)
            height, slope = density.value_and_gradient(self._centre + self._factor @ position)
            if np.all(np.isfinite(slope)) and height > peak - 10 - 2 * density.size:
                return {
                    "position": position,
                    "lp": np.array(height),
                    "slope": -self._factor.T @ slope,
                }
        raise CalibrationError(
            "NUTS found no start with a finite gradient. Look for a division by zero, or a "
            "root or logarithm of zero, even in the unused branch of jnp.where; or use IMIS."
        )

    def run(self, blocks: int, accept: float | None = None) -> Arrays:
        """The next transitions, by chain. With `accept`, the step size is tuned to that rate."""
        count = len(self._starts["lp"])
        starts = self._starts | {"seed": self._rng.integers(2**62, size=count)}
        tuning = np.array([self._step, accept or 0.0, accept is not None])
        geometry = (self._centre, self._factor, tuning)

        def compute() -> Arrays:
            job = Job(_run_chain, self._kernel, (self._density.pure, *geometry))
            chains = [({k: v[i] for k, v in starts.items()}, blocks) for i in range(count)]
            return _stacked(list(spread(job, chains)))

        trace = self._density.recall((starts, geometry, blocks), compute)
        self._density.count(int(trace["n_steps"].sum()), int(trace["failures"].sum()))
        self._starts = {name: trace[name][:, -1] for name in self._starts}
        if accept is not None:
            self._step = math.exp(np.median(np.log(trace["step_size"][:, -BLOCK:]).mean(axis=1)))
        return trace | {"point": self._centre + trace["position"] @ self._factor.T}

    def rescale(self, trace: Arrays) -> None:
        """Change coordinates, so that the positions and slopes in `trace` have one covariance.

        For a normal posterior that is exact, with hardly more draws than parameters, where the
        positions alone would take hundreds (Seyboldt et al.'s adaptation, as in nutpie).
        """
        positions, slopes = (trace[k].reshape(-1, len(self._centre)) for k in ("position", "slope"))
        root = _power(_scatter(slopes), 1 / 2)
        inverse = np.linalg.inv(root)
        covariance = inverse @ _power(root @ _scatter(positions) @ root, 1 / 2) @ inverse
        change, shift = _power(covariance, 1 / 2), positions.mean(axis=0)
        self._centre, self._factor = self._centre + self._factor @ shift, self._factor @ change
        self._starts["position"] = np.linalg.solve(change, (self._starts["position"] - shift).T).T
        self._starts["slope"] = self._starts["slope"] @ change


def _scatter(rows: np.ndarray) -> np.ndarray:
    centred = rows - rows.mean(axis=0)
    return (centred.T @ centred + _PRIOR_DRAWS * np.eye(rows.shape[1])) / len(rows)


def _power(symmetric: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(symmetric)
    return (vectors * np.maximum(values, 1e-16 * values.max()) ** power) @ vectors.T


def _stacked(each: list[Arrays]) -> Arrays:
    return {name: np.stack([one[name] for one in each]) for name in each[0]}


def _run_chain(forward: bool, depth: int, data: Any, task: tuple[Arrays, int]) -> Arrays:
    (start, blocks), data = task, jax.device_put(data)
    state = start | {"step_size": np.asarray(data[-1])[0], "done": np.int64(0)}
    parts = []
    for _ in range(blocks):
        stop_if_abandoned()
        state, part = jax.device_get(_advance(forward, depth, data, state))
        parts.append(part)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


@partial(jax.jit, static_argnums=(0, 1))
def _advance(forward: bool, depth: int, data: Any, start: Arrays) -> tuple[Any, dict[str, Any]]:
    """One block. The place's data stay arguments throughout."""
    posterior: Posterior
    posterior, centre, factor, (_, accept, tuned) = data
    failures = jax.new_ref(jnp.zeros((), int))

    def energy_and_slope(position: jax.Array) -> tuple[Any, Any]:
        height, slope = posterior.value_and_gradient(centre + factor @ position, forward)
        failures[...] += jnp.isnan(height).astype(int)
        return jnp.where(jnp.isnan(height), jnp.inf, -height), -factor.T @ slope

    potential = jax.custom_vjp(lambda position: energy_and_slope(position)[0])
    potential.defvjp(energy_and_slope, lambda slope, weight: (weight * slope,))
    initialise, transition = hmc(potential, algo="NUTS")
    first = initialise(
        ParamInfo(start["position"], -start["lp"], start["slope"]),
        0,
        step_size=start["step_size"],
        adapt_step_size=False,
        adapt_mass_matrix=False,
        trajectory_length=None,
        max_tree_depth=depth,
        rng_key=jax.random.fold_in(jax.random.key(start["seed"]), start["done"]),
    )

    def step(state: Any, done: Any) -> tuple[Any, dict[str, Any]]:
        before, size = failures[...], state.adapt_state.step_size
        state = transition(state)
        # Robbins-Monro steps, which settle where the mean acceptance is the target.
        change = tuned * (jnp.nan_to_num(state.accept_prob) - accept) * 2 / jnp.sqrt(done + 4)
        adapted = state.adapt_state._replace(step_size=size * jnp.exp(change))
        return state._replace(adapt_state=adapted), {
            "position": state.z,
            "slope": state.z_grad,
            "lp": -state.potential_energy,
            "energy": state.energy,
            "diverging": state.diverging,
            "n_steps": state.num_steps,
            "tree_depth": jnp.log2(state.num_steps + 0.5).astype(int) + 1,
            "acceptance_rate": state.accept_prob,
            "step_size": size,
            "failures": failures[...] - before,
        }

    last, block = jax.lax.scan(step, first, start["done"] + jnp.arange(BLOCK))
    ended = {name: block[name][-1] for name in ("position", "lp", "slope")}
    ended |= {"step_size": last.adapt_state.step_size, "done": start["done"] + BLOCK}
    return start | ended, block
