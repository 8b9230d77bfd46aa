"""A figure with its interval."""

import math
from typing import Any, NamedTuple

import numpy as np

from .rounding import amount


class Estimate(NamedTuple):
    """A figure with its 95% interval."""

    mean: float
    lower: float = math.nan
    upper: float = math.nan

    @classmethod
    def of(cls, draws: Any) -> "Estimate":
        """The mean and central 95% of some draws."""
        if isinstance(draws, cls):
            return draws
        values = np.asarray(draws, float)
        if values.size == 1:
            return cls(values.item())
        return cls(float(values.mean()), *map(float, np.quantile(values, [0.025, 0.975])))

    @classmethod
    def ratio(cls, numerator: Any, denominator: Any) -> "Estimate":
        """A ratio of means, with the central 95% of the draws' own ratios.

        The interval is NaN if the denominator's own 95% includes zero.
        """
        top, bottom = np.asarray(numerator, float), np.asarray(denominator, float)
        with np.errstate(divide="ignore", invalid="ignore"):
            mean = float(top.mean() / bottom.mean())
            if bottom.size == 1 or np.prod(np.quantile(bottom, [0.025, 0.975])) <= 0:
                return cls(mean)
            return cls(mean, *map(float, np.nanquantile(top / bottom, [0.025, 0.975])))

    def words(self, unit: str = "") -> str:
        """For a sentence, rounded to what is known: `US$430 (210 to 880)`."""
        width = self.upper - self.lower
        ends = " to ".join(amount(end, "", width) for end in self[1:]) if width > 0 else ""
        return amount(self.mean, unit, width) + f" ({ends})" * bool(ends)


class Measured(float):
    """A number that came from a finite sample, with its `standard_error`."""

    standard_error: float

    def __new__(cls, value: float, standard_error: float = math.nan) -> "Measured":
        made = super().__new__(cls, value)
        made.standard_error = float(standard_error)
        return made

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(f"{self:.4g} (standard error {self.standard_error:.2g})")
