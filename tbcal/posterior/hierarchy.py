"""All of a problem's places as one model, whose parameters are shared or vary around a centre."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ..dynamics.evaluate import Assembled, Fixed, Simulate, parameters
from .posterior import LogLikelihood
from .space import transform_for

OWN_LIKELIHOOD = "log likelihood"


def local(name: str, place: str) -> str:
    """The joint model's name for one place's parameter or output."""
    return f"{name} ({place})"


@dataclass(frozen=True)
class Hierarchy:
    """On its prior's unconstrained scale, a varying parameter is centre + spread x offset.

    The offsets are standard normal, and are what is sampled. For a `centred` parameter the places'
    values are sampled instead. They nominally have the centre's prior, which a call
    exchanges for the right one.
    """

    places: tuple[str, ...]
    varying: Mapping[str, dist.Distribution] = field(hash=False)  # each centre's prior
    centred: frozenset[str]
    separate: Mapping[str, Mapping[str, dist.Distribution]] = field(hash=False)  # by place
    stacked: tuple[str, ...]  # fixed values that have the places as their first axis
    custom: LogLikelihood | None

    def priors(self, spreads: Mapping[str, Any]) -> dict[str, Any]:
        """Everything that is not shared."""
        found: dict[str, Any] = {}
        for name, prior in self.varying.items():
            found |= {f"{name} centre": prior, f"{name} spread": spreads[name]}
        for name, prior in self.varying.items():
            each = prior if name in self.centred else dist.Normal(0.0, 1.0)
            found |= dict.fromkeys(self.coordinates(name), each)
        for name, priors in self.separate.items():
            found |= {local(name, place): prior for place, prior in priors.items()}
        return found

    def coordinates(self, name: str) -> list[str]:
        """What is sampled for a varying parameter in each place."""
        label = name if name in self.centred else f"{name} offset"
        return [local(label, place) for place in self.places]

    def by_place(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """The parameters that differ, with the places as their first axis."""
        found = {}
        for name in self.varying:
            found[name] = jnp.stack([params[each] for each in self.coordinates(name)])
            if name not in self.centred:
                found[name] = self.from_offsets(name, found[name], params)
        for name in self.separate:
            found[name] = jnp.stack([params[local(name, place)] for place in self.places])
        return found

    def from_offsets(self, name: str, offsets: Any, params: Mapping[str, Any]) -> Any:
        """A varying parameter's values."""
        transform = transform_for(self.varying[name])
        return transform(
            transform.inv(params[f"{name} centre"]) + params[f"{name} spread"] * offsets
        )

    def offsets(self, name: str, values: Any, params: Mapping[str, Any]) -> Any:
        """The reverse of `from_offsets`."""
        inverse = transform_for(self.varying[name]).inv
        return (inverse(values) - inverse(params[f"{name} centre"])) / params[f"{name} spread"]

    def __call__(self, params: Mapping[str, Any], outputs: Mapping[str, Any]) -> Any:
        """The places' own log likelihoods, and the centred parameters' change of prior."""
        total = outputs.get(OWN_LIKELIHOOD, 0.0)
        for name in sorted(self.centred):
            prior, values = self.varying[name], self.by_place(params)[name]
            transform = transform_for(prior)
            stretch = transform.log_abs_det_jacobian(transform.inv(values), values)
            normal = dist.Normal(0.0, 1.0).log_prob(self.offsets(name, values, params))
            right = normal - jnp.log(params[f"{name} spread"]) - stretch
            total += (right - prior.log_prob(values)).sum()
        return total


@dataclass(frozen=True)
class Together:
    """The joint model's function, which runs the places as one batch."""

    simulate: Simulate
    hierarchy: Hierarchy
    times: tuple[float, ...]
    read: tuple[tuple[str, str], ...]  # the outputs and places that have targets
    sums: tuple[str, ...]
    means: Mapping[str, str] = field(hash=False)  # each with its weight
    assembled: Mapping[str, Assembled] = field(hash=False)  # put together in each place

    def __call__(self, params: Mapping[str, Any]) -> dict[str, Any]:
        hierarchy, common = self.hierarchy, Fixed({**params, **self.assembled})
        own = hierarchy.by_place(params) | {name: params[name] for name in hierarchy.stacked}
        found, weights, custom = jax.vmap(lambda own: self._place(parameters(own, common)))(own)
        outputs = {
            local(n, place): found[n][hierarchy.places.index(place)] for n, place in self.read
        }
        outputs |= {name: found[name].sum(axis=0) for name in self.sums}
        for name, weight in weights.items():
            outputs[name] = (weight * found[name]).sum(axis=0) / weight.sum(axis=0)
        return outputs if hierarchy.custom is None else outputs | {OWN_LIKELIHOOD: custom.sum()}

    def _place(self, params: Mapping[str, Any]) -> tuple[Any, Any, Any]:
        found = {name: jnp.asarray(value, float) for name, value in self.simulate(params).items()}
        weights = {}
        for name, by in self.means.items():
            weight = found[by] if by in found else params.get(by, 1.0)
            weight = weight(np.array(self.times)) if callable(weight) else weight
            if jnp.ndim(weight) == 1:  # along time, which comes before any strata
                weight = weight[(..., *[None] * (found[name].ndim - 1))]
            weights[name] = jnp.broadcast_to(weight, found[name].shape)
        custom = self.hierarchy.custom
        return found, weights, 0.0 if custom is None else jnp.sum(custom(params, found))
