"""A study that could still be done, and what its result would be worth to a decision."""

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from ..dynamics.model import Model
from ..errors import InputError, require_count, unknown

_LIKELIHOODS = ("binomial", "poisson", "normal")
_LEVELS = special.ndtr(np.linspace(-3.5, 3.5, 120))  # of its result, between which it is one case


@dataclass(frozen=True)
class Survey:
    """A sample that would measure one output or parameter.

    Attributes:
        measures: the output, as the first scenario has it, or the parameter.
        sizes: the sample sizes to value.
        time, place: where those are needed to say which value is meant.
        likelihood: `binomial` for a share of the sample, `poisson` for events in so many
            person-years, or `normal` for the mean of observations that each have an `sd`.
        per: the scale of a share or rate: 100 if it is a percentage, or 100,000. A rate needs it.
        design_effect: how many times larger the variance is than a simple random sample's.
        fixed_cost, cost_each: what it costs, in the decision's money.
        reach: how many times over the decision's costs and effects count, as when they are per
            person or per year.
        name: what the report calls it.
    """

    measures: str
    sizes: Sequence[int]
    _: KW_ONLY
    time: float | None = None
    place: str | None = None
    likelihood: str = "binomial"
    per: float | None = None
    sd: float | None = None
    design_effect: float = 1.0
    fixed_cost: float = 0.0
    cost_each: float = 0.0
    reach: float = 1.0
    name: str = ""

    def __post_init__(self) -> None:
        if self.likelihood not in _LIKELIHOODS:
            raise unknown("likelihood of a survey,", self.likelihood, _LIKELIHOODS)
        if np.ndim(self.sizes) != 1 or not len(self.sizes):
            raise InputError(f"A survey's `sizes` are a list of sample sizes, not {self.sizes!r}.")
        for size in self.sizes:
            require_count("sizes", size, most=10**12)
        if (self.sd is None) == (self.likelihood == "normal"):
            raise InputError('A survey takes an `sd` if, and only if, its likelihood is "normal".')
        if self.likelihood == "normal" and self.per is not None:
            raise InputError("A normal survey takes no `per`. Give its `sd` in the output's unit.")
        if self.likelihood == "poisson" and self.per is None:
            raise InputError(
                "A poisson survey needs `per`: the person-years that its rate is of, such as 1 or "
                "100_000."
            )
        given = [name for name in ("per", "sd") if getattr(self, name) is not None]
        positive = ("design_effect", "reach", *given)
        for name in (*positive, "fixed_cost", "cost_each"):
            value = getattr(self, name)
            if not (isinstance(value, numbers.Real) and 0 <= float(value) < math.inf):
                raise InputError(f"A survey's `{name}` must be a number, zero or more: {value!r}.")
            if name in positive and not value:
                raise InputError(f"A survey's `{name}` must be above zero.")

    def _check(
        self,
        outputs: Mapping[str, Any],
        unknowns: Sequence[str],
        model: Model,
        places: Sequence[str],
    ) -> None:
        """Refuse one that does not name a single number of the model."""
        output, times = outputs.get(name := self.measures), model.times
        unit = model.units.get(name, "")
        if self.likelihood == "binomial" and self.per is None and re.search("%|per 10", unit):
            raise self._unscaled(f"has the unit {unit!r}")
        if output is None and name not in unknowns:
            raise unknown("output or uncertain parameter,", name, [*outputs, *unknowns])
        if output is not None and output.size > 1:
            raise InputError(
                f"{name!r} keeps strata. Add an output for the one figure that the survey measures."
            )
        if output is not None and output.timed:
            if self.time not in list(times):
                raise InputError(
                    f"The survey of {name!r} needs a `time` that is one of the model's, from "
                    f"{times[0]:g} to {times[-1]:g}."
                )
        elif self.time is not None:
            raise InputError(f"{name!r} does not vary with time, so its survey takes no `time`.")
        if self.place is None and output is not None and len(places) > 1:
            raise InputError(f"The survey of {name!r} needs the `place` where it would be done.")

    def _unscaled(self, why: str) -> InputError:
        return InputError(
            f"A {self.likelihood} survey with per={self.per or 1:g} cannot measure "
            f"{self.measures!r}, which {why}. Give its scale as `per`, such as 100 or 100_000, or "
            "another `likelihood`."
        )

    def _chances(self, truth: np.ndarray, size: int) -> np.ndarray:
        """For each true value, the chance of a result in each of some narrow ranges."""
        result = self._result(truth[:, None] / (self.per or 1), size / self.design_effect)
        edges = np.quantile(
            result.rvs((len(truth), 4), np.random.default_rng(0)), _LEVELS, method="inverted_cdf"
        )
        return np.diff(result.cdf(np.unique(edges)), axis=1, prepend=0, append=1)

    def _result(self, value: np.ndarray, size: float) -> Any:
        if self.sd is not None:
            return stats.norm(value, self.sd / math.sqrt(size))
        if value.min() < 0 or (self.likelihood == "binomial" and value.max() > 1):
            low, high = (x * (self.per or 1) for x in (value.min(), value.max()))
            raise self._unscaled(f"runs from {low:.3g} to {high:.3g}")
        if self.likelihood == "poisson":
            return stats.poisson(value * size)
        return stats.binom(max(round(size), 1), value)
