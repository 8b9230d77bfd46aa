"""The least transmission at which TB persists, and a prior that keeps above it."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints

from .flows import Params, rate_for_share

_INPUTS = (
    *("mortality", "child_mortality", "ageing", "tb_mortality", "self_cure", "case_detection"),
    *("treatment_success", "treatment_fatality"),
    *("fast_progression", "reactivation"),
)


def threshold(p: Params) -> float:
    """The transmission at which a case causes one more, before HIV."""
    untreated = p["mortality"] + p["tb_mortality"] + p["self_cure"]
    detection = rate_for_share(p["case_detection"], untreated)
    # The chance of reaching active TB from latency, from treatment, and again after an episode.
    latent = p["reactivation"] / (p["reactivation"] + p["mortality"])
    success = p["treatment_success"]
    treated = (1 - p["treatment_fatality"]) * (success * latent + 1 - success)
    again = (p["self_cure"] * latent + detection * treated) / (untreated + detection)
    years_ill = 1 / (untreated + detection) / (1 - again)
    children = p["mortality"] / (p["ageing"] + p["child_mortality"])  # who grow up, an adult
    cases = p["fast_progression"] + (1 - p["fast_progression"] + children) * latent
    return 1 / (years_ill * cases)


def endemic(prior: Any, p: Params) -> Any:
    """A lognormal prior of transmission, given that there is TB. Any other is left as it is."""
    if type(prior) is dist.LogNormal and all(isinstance(p[name], float) for name in _INPUTS):
        return LogNormalAbove(prior.loc, prior.scale, threshold(p))
    return prior


class LogNormalAbove(dist.Distribution):
    """A lognormal, cut off below. Its unconstrained scale is the log of the excess over `low`."""

    arg_constraints: ClassVar = dict.fromkeys(("loc", "scale", "low"), constraints.real)

    def __init__(self, loc: Any, scale: Any, low: Any) -> None:
        self.loc, self.scale, self.low = loc, scale, low
        super().__init__(validate_args=False)

    @property
    def support(self) -> Any:
        """Everything above `low`."""
        return constraints.greater_than(self.low)

    @property
    def _whole(self) -> Any:
        return dist.LogNormal(self.loc, self.scale, validate_args=False)

    def log_prob(self, value: Any) -> Any:
        """The lognormal's, over the share of it that is kept."""
        return self._whole.log_prob(value) - jnp.log1p(-self._whole.cdf(self.low))

    def icdf(self, q: Any) -> Any:
        """The quantile function."""
        cut = self._whole.cdf(self.low)
        return self._whole.icdf(cut + q * (1 - cut))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        """Draws, by inversion."""
        return self.icdf(jax.random.uniform(key, sample_shape))
