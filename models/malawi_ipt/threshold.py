"""The transmission at which TB persists, that at which it runs away, and a prior between them."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints

from .flows import Params, rate_for_share

_INPUTS = (
    *("mortality", "child_mortality", "ageing", "tb_mortality", "self_cure", "case_detection"),
    *("treatment_success", "treatment_fatality"),
    *("fast_progression", "reactivation", "immunity"),
)


def threshold(p: Params) -> float:
    """The transmission at which a case causes one more, before HIV."""
    children = p["mortality"] / (p["ageing"] + p["child_mortality"])  # who grow up, an adult
    cases = p["fast_progression"] + (1 - p["fast_progression"] + children) * _reactivates(p)
    return 1 / (_years_ill(p) * cases)


def reinfection_threshold(p: Params) -> float:
    """The transmission at which a case causes one more by reinfection alone, before HIV."""
    return 1 / (_years_ill(p) * p["fast_progression"] * (1 - p["immunity"]))


def _reactivates(p: Params) -> float:
    return p["reactivation"] / (p["reactivation"] + p["mortality"])


def _years_ill(p: Params) -> float:
    untreated = p["mortality"] + p["tb_mortality"] + p["self_cure"]
    detection = rate_for_share(p["case_detection"], untreated)
    # The chance of reaching active TB from latency, from treatment, and again after an episode.
    latent, success = _reactivates(p), p["treatment_success"]
    treated = (1 - p["treatment_fatality"]) * (success * latent + 1 - success)
    again = (p["self_cure"] * latent + detection * treated) / (untreated + detection)
    return 1 / (untreated + detection) / (1 - again)


def endemic(prior: Any, p: Params) -> Any:
    """A lognormal prior of transmission, kept between the thresholds. Any other is left alone."""
    if type(prior) is not dist.LogNormal or not all(isinstance(p[k], float) for k in _INPUTS):
        return prior
    high = reinfection_threshold(p) if p["fast_progression"] * (1 - p["immunity"]) else math.inf
    return LogNormalBetween(prior.loc, prior.scale, threshold(p), high)


class LogNormalBetween(dist.Distribution):
    """A lognormal, cut off on both sides. Its unconstrained scale is the logit between them."""

    arg_constraints: ClassVar = dict.fromkeys(("loc", "scale", "low", "high"), constraints.real)

    def __init__(self, loc: Any, scale: Any, low: Any, high: Any) -> None:
        self.loc, self.scale, self.low, self.high = loc, scale, low, high
        super().__init__(validate_args=False)

    @property
    def support(self) -> Any:
        """From `low` to `high`, which may be infinite."""
        if self.high == math.inf:
            return constraints.greater_than(self.low)
        return constraints.interval(self.low, self.high)

    @property
    def _kept(self) -> Any:
        return self._whole.cdf(self.high) - self._whole.cdf(self.low)

    @property
    def _whole(self) -> Any:
        return dist.LogNormal(self.loc, self.scale, validate_args=False)

    def log_prob(self, value: Any) -> Any:
        """The lognormal's, over the share of it that is kept."""
        return self._whole.log_prob(value) - jnp.log(self._kept)

    def icdf(self, q: Any) -> Any:
        """The quantile function."""
        return self._whole.icdf(self._whole.cdf(self.low) + q * self._kept)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        """Draws, by inversion."""
        return self.icdf(jax.random.uniform(key, sample_shape))
