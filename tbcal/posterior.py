"""The posterior of one place as pure JAX, with its data as arguments rather than constants."""

import contextlib
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .dynamics.ode import forward_mode
from .errors import InputError
from .model import Simulate
from .observations import Observations
from .parallel import in_batches, isolating
from .space import Space

LogLikelihood = Callable[[Mapping[str, Any], Mapping[str, Any]], Any]
_FEW = 16


class Fixed(eqx.Module):
    """Values that are not calibrated. Numbers may change without a new compilation."""

    numbers: dict[str, Any]
    switches: tuple[tuple[str, Any], ...] = eqx.field(static=True)

    def __init__(self, values: Mapping[str, Any]) -> None:
        switches = {k: v for k, v in values.items() if v is None or isinstance(v, str | bool)}
        self.switches = tuple(sorted(switches.items()))
        self.numbers = {k: _as_data(k, v) for k, v in values.items() if k not in switches}

    def updated(self, values: Mapping[str, Any]) -> "Fixed":
        """These values and some more."""
        return Fixed({**self.numbers, **dict(self.switches), **values})


def _as_data(name: str, value: Any) -> Any:
    try:
        if isinstance(value, int | float | np.number | list | tuple):
            value = np.asarray(value, float)
        return jax.tree.map(lambda leaf: leaf if eqx.is_array(leaf) else np.float64(leaf), value)
    except (TypeError, ValueError):
        raise InputError(
            f"The value of {name!r} is a {type(value).__name__}. Give a numpyro distribution, "
            "a number, an array, a TimeSeries, or a string or boolean switch."
        ) from None


class _Parameters(dict):
    """Parameters as a model sees them, with a clear error for one that nobody supplied."""

    def __missing__(self, name: str) -> Any:
        raise InputError(f"The model reads {name!r}, which has neither a prior nor a fixed value.")


jax.tree_util.register_pytree_node(
    _Parameters,
    lambda params: (list(params.values()), tuple(params)),
    lambda names, values: _Parameters(zip(names, values, strict=True)),
)


def parameters(free: Mapping[str, Any], fixed: Fixed) -> dict[str, Any]:
    """Everything that a model receives."""
    return _Parameters(**{**fixed.numbers, **dict(fixed.switches), **free})


@partial(jax.jit, static_argnums=(0, 1))
def run_model(
    simulate: Simulate, forward: bool, free: Mapping[str, Any], fixed: Fixed
) -> dict[str, Any]:
    """One run. It is traced once, however many compiled functions contain it."""
    with forward_mode() if forward else contextlib.nullcontext():
        outputs = simulate(parameters(free, fixed))
    if not isinstance(outputs, Mapping):
        raise InputError(f"A model must return a dict of outputs, not {type(outputs).__name__}.")
    return {name: jnp.asarray(value, float) for name, value in outputs.items()}


def run_rows(
    simulate: Simulate, rows: Mapping[str, np.ndarray], fixed: Fixed, batch: int
) -> dict[str, np.ndarray]:
    """The outputs for each row of some parameters' values."""
    count = len(next(iter(rows.values())))
    if count > _FEW:
        return in_batches(
            isolating(partial(_run_batch, simulate, jax.device_put(fixed))), dict(rows), batch
        )
    # A single run compiles faster, and just once whichever of the parameters vary.
    runs = [
        run_model(simulate, False, {}, fixed.updated({k: v[row] for k, v in rows.items()}))
        for row in range(count)
    ]
    return jax.tree.map(lambda *values: np.stack(values), *runs)


@partial(jax.jit, static_argnums=0)
def _run_batch(simulate: Simulate, fixed: Fixed, rows: Mapping[str, Any]) -> dict[str, Any]:
    return jax.vmap(lambda free: run_model(simulate, False, free, fixed))(rows)


class Posterior(eqx.Module):
    """Prior and likelihood, as functions of an unconstrained point."""

    simulate: Simulate = eqx.field(static=True)
    custom: LogLikelihood | None = eqx.field(static=True)
    space: Space
    fixed: Fixed
    observations: Observations

    def compare(self, free: Mapping[str, Any], outputs: Mapping[str, Any]) -> dict[str, Any]:
        """Set one run against the targets. Its log likelihood is NaN if it failed."""
        params = parameters(free, self.fixed)
        predicted = self.observations.predict(outputs)
        scales = self.observations.scales(params)
        pointwise = self.observations.log_likelihoods(predicted, scales)
        custom = jnp.zeros(()) if self.custom is None else jnp.sum(self.custom(params, outputs))
        total = pointwise.sum() + custom
        total = jnp.where(jnp.all(jnp.isfinite(predicted)) & (total < jnp.inf), total, jnp.nan)
        return {
            "predicted": predicted,
            "scales": scales,
            "pointwise": pointwise,
            "log_likelihood": total,
        }

    def terms(self, point: jax.Array, forward: bool = False) -> tuple[Any, Any, Any]:
        """The log prior, the log Jacobian and the log likelihood."""
        free = self.space.values(point)
        outputs = run_model(self.simulate, forward, free, self.fixed)
        likelihood = self.compare(free, outputs)["log_likelihood"]
        return (*self.space.log_prior(point), likelihood)

    def value_and_gradient(
        self, point: jax.Array, forward: bool, jacobian: Any = 1.0
    ) -> tuple[Any, Any]:
        """The log density and its gradient. With `jacobian=0`, on the parameters' own scale."""

        def density(point: jax.Array) -> tuple[Any, Any]:
            prior, stretch, likelihood = self.terms(point, forward)
            return (prior + jacobian * stretch + likelihood,) * 2

        gradient, value = (jax.jacfwd if forward else jax.grad)(density, has_aux=True)(point)
        return value, gradient
