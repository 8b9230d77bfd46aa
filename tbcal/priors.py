"""Priors from published 95% ranges."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms
from scipy import optimize, special

from .errors import InputError

_TAILS = np.array([0.025, 0.975])
_WIDTH = 2 * special.ndtri(0.975)


class LogitNormal(dist.TransformedDistribution):
    """A proportion whose logit is normal."""

    arg_constraints: ClassVar = {"loc": constraints.real, "scale": constraints.positive}
    support = constraints.unit_interval

    def __init__(self, loc: Any, scale: Any, *, validate_args: bool | None = None) -> None:
        base = dist.Normal(loc, scale, validate_args=validate_args)
        self.loc, self.scale = base.loc, base.scale
        super().__init__(base, transforms.SigmoidTransform(), validate_args=validate_args)


def _for_each(helper: Callable[[Any, Any], dist.Distribution]) -> Callable[..., dist.Distribution]:
    """Let a helper take arrays of limits, for a vector of independent priors."""

    @functools.wraps(helper)
    def prior(lower: Any, upper: Any) -> dist.Distribution:
        if not (np.ndim(lower) or np.ndim(upper)):
            return helper(lower, upper)
        try:
            lows, highs = np.broadcast_arrays(np.asarray(lower, float), np.asarray(upper, float))
        except ValueError:
            raise InputError(
                f"The limits have shapes {np.shape(lower)} and {np.shape(upper)}."
            ) from None
        each = list(map(helper, lows.flat, highs.flat))
        return type(each[0])(
            **{
                name: np.reshape([getattr(one, name) for one in each], lows.shape)
                for name in each[0].arg_constraints
            }
        )

    return prior


@_for_each
def normal(lower: Any, upper: Any) -> dist.Distribution:
    """The normal distribution whose central 95% lies between `lower` and `upper`."""
    _check("normal", lower, upper, -math.inf, math.inf)
    return dist.Normal(*_centre_and_scale(lower, upper))


@_for_each
def lognormal(lower: Any, upper: Any) -> dist.Distribution:
    """The lognormal whose central 95% lies between `lower` and `upper`; for rates and costs."""
    _check("lognormal", lower, upper, 0, math.inf)
    return dist.LogNormal(*_centre_and_scale(math.log(lower), math.log(upper)))


@_for_each
def logitnormal(lower: Any, upper: Any) -> dist.Distribution:
    """The logit-normal whose central 95% lies between `lower` and `upper`; for proportions."""
    _check("logit-normal", lower, upper, 0, 1)
    return LogitNormal(*_centre_and_scale(special.logit(lower), special.logit(upper)))


@_for_each
def beta(lower: Any, upper: Any) -> dist.Distribution:
    """The beta distribution whose central 95% lies between `lower` and `upper`."""
    _check("beta", lower, upper, 0, 1)

    def partner(a: float) -> float:
        return _positive_root(lambda b: special.betainc(a, b, lower) - _TAILS[0])

    a = _positive_root(lambda a: special.betainc(a, partner(a), upper) - _TAILS[1])
    return dist.Beta(a, partner(a))


@_for_each
def gamma(lower: Any, upper: Any) -> dist.Distribution:
    """The gamma distribution whose central 95% lies between `lower` and `upper`."""
    _check("gamma", lower, upper, 0, math.inf)

    def excess(shape: float) -> float:
        low, high = special.gammaincinv(shape, _TAILS)
        return low / high - lower / upper

    shape = _positive_root(excess)
    return dist.Gamma(shape, special.gammaincinv(shape, _TAILS[0]) / lower)


def _centre_and_scale(lower: float, upper: float) -> tuple[float, float]:
    return float(lower + upper) / 2, float((upper - lower) / _WIDTH)


def _positive_root(increasing: Callable[[float], float]) -> float:
    """Where an increasing function of a positive number crosses zero."""
    low = high = 1.0
    while increasing(low) > 0 and low > 1e-200:
        low /= 2
    while increasing(high) < 0 and high < 1e200:
        high *= 2
    return math.exp(optimize.brentq(lambda x: increasing(math.exp(x)), *np.log([low, high])))


def _check(kind: str, lower: float, upper: float, least: float, most: float) -> None:
    if not lower < upper:
        raise InputError(f"The upper limit {upper:g} must be above the lower, {lower:g}.")
    if not least < lower < upper < most:
        raise InputError(
            f"A {kind} range must lie strictly between {least:g} and {most:g}, but is {lower:g} to "
            f"{upper:g}.{' Write percentages as proportions.' * (most == 1 < upper)}"
        )
