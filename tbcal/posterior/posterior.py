"""The posterior of one place as pure JAX, with its data as arguments rather than constants."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ..dynamics.evaluate import Fixed, Simulate, parameters, run_model
from .observations import Observations
from .space import Space

LogLikelihood = Callable[[Mapping[str, Any], Mapping[str, Any]], Any]


class Posterior(eqx.Module):
    """Prior and likelihood, as functions of an unconstrained point."""

    simulate: Simulate = eqx.field(static=True)
    custom: LogLikelihood | None = eqx.field(static=True)
    space: Space
    fixed: Fixed
    observations: Observations
    whiten: Any = None  # of the residuals, where a twin stands in for a noisy model

    def compare(self, free: Mapping[str, Any], outputs: Mapping[str, Any]) -> dict[str, Any]:
        """Set one run against the targets. Its log likelihood is NaN if it failed."""
        params = parameters(free, self.fixed)
        predicted = self.observations.predict(outputs)
        scales = self.observations.scales(params)
        pointwise = self.observations.log_likelihoods(predicted, scales)
        custom = jnp.zeros(()) if self.custom is None else jnp.sum(self.custom(params, outputs))
        jointly, given_the_rest = self.observations.correlated(predicted, scales)
        total = pointwise.sum() + jointly + custom
        if self.whiten is not None:
            residuals, best = self.observations.residuals(predicted, scales)
            squares = jnp.square(self.whiten @ residuals).sum()
            total = jnp.where(
                jnp.isinf(residuals).any(), -jnp.inf, best.sum() - squares / 2 + custom
            )
        total = jnp.where(jnp.all(jnp.isfinite(predicted)) & (total < jnp.inf), total, jnp.nan)
        return {
            "predicted": predicted,
            "scales": scales,
            "pointwise": pointwise + given_the_rest,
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
