"""The particle filter: an unbiased estimate of a stochastic model's likelihood."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from .model import PATH, SEED, Steps, key_from
from .parallel import in_batches
from .posterior import Posterior
from .running import parameters, run_model


def _seeds(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    return jax.random.randint(key, shape, 0, 2**52).astype(float)


def _choose(key: jax.Array, log_weights: jax.Array, count: int) -> jax.Array:
    """Systematic resampling. If every weight is zero, any choice will do."""
    top = log_weights.max()
    edges = jnp.cumsum(jnp.where(top > -jnp.inf, jnp.exp(log_weights - top), 1.0))
    marks = (jnp.arange(count) + jax.random.uniform(key)) / count * edges[-1]
    return jnp.minimum(jnp.sum(edges <= marks[:, None], axis=1), len(edges) - 1)


def _filter(posterior: Posterior, free: dict[str, Any], key: jax.Array, particles: int) -> Any:
    """The log likelihood, the seeds of one trajectory drawn by its weight, and failed particles."""
    steps, (seeding, choosing, last) = posterior.simulate, jax.random.split(key, 3)
    if not isinstance(steps, Steps) or posterior.custom is not None:
        # With no state to resample, the filter has one stage: the mean over whole runs.
        name, shape = (PATH, (len(steps.times) + 1,)) if isinstance(steps, Steps) else (SEED, ())

        def whole(seed: jax.Array) -> jax.Array:
            outputs = run_model(posterior.simulate, False, free | {name: seed}, posterior.fixed)
            return posterior.compare(free, outputs)["log_likelihood"]

        paths = _seeds(seeding, (particles, *shape))
        found = jax.vmap(whole)(paths)
        weights = jnp.where(jnp.isnan(found), -jnp.inf, found)
        chosen = paths[_choose(last, weights, 1)[0]]
        return logsumexp(weights) - math.log(particles), jnp.ravel(chosen), jnp.isnan(found).sum()

    params, seen, count = (
        parameters(free, posterior.fixed),
        posterior.observations,
        len(steps.times),
    )
    scales = seen.scales(params)
    fresh = _seeds(seeding, (particles, count + 1))

    def particle(state: Any, seed: jax.Array, stage: jax.Array) -> tuple[Any, jax.Array]:
        time = jnp.asarray(steps.times)[stage]
        state, outputs = steps.advance(state, time, params, key_from(seed))
        predicted = jnp.stack([outputs[name] for name in seen.outputs])[seen.position // count]
        now = (seen.position % count == stage) & (seen.family >= 0)
        terms = jnp.where(jnp.isfinite(predicted), seen.log_likelihoods(predicted, scales), jnp.nan)
        return state, jnp.where(now, terms, 0.0).sum()

    def stage(carry: Any, number: jax.Array) -> tuple[Any, Any]:
        states, paths = carry
        paths = paths.at[:, number + 1].set(fresh[:, number + 1])
        states, found = jax.vmap(particle, (0, 0, None))(states, fresh[:, number + 1], number)
        weights = jnp.where(jnp.isnan(found), -jnp.inf, found)
        kept = _choose(jax.random.fold_in(choosing, number), weights, particles)
        survivors = jax.tree.map(lambda x: x[kept], (states, paths))
        return survivors, (logsumexp(weights) - math.log(particles), jnp.isnan(found).sum())

    states = jax.vmap(lambda seed: steps.start(params, key_from(seed)))(fresh[:, 0])
    (_, paths), (terms, failures) = jax.lax.scan(stage, (states, fresh), jnp.arange(count))
    chosen = paths[jax.random.randint(last, (), 0, particles)]
    return terms.sum(), chosen, jnp.minimum(failures.sum(), particles)


@partial(jax.jit, static_argnums=1)
def _filter_batch(posterior: Posterior, particles: int, rows: Any) -> Any:
    return jax.vmap(lambda free, seed: _filter(posterior, free, key_from(seed), particles))(*rows)


def filter_rows(
    posterior: Posterior,
    free: dict[str, np.ndarray],
    seeds: np.ndarray,
    particles: int,
    batch: int,
    advance: Any = lambda count: None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A filter for each row of parameters: log likelihoods, trajectories' seeds, failures."""
    run = partial(_filter_batch, jax.device_put(posterior), particles)
    return in_batches(run, (free, seeds), max(batch // particles, 1), advance)
