"""Targets matched to a model's outputs, as arrays that every place shares the shape of."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..dynamics.model import Model
from ..errors import hint
from ..readers.table import require_proportion
from ..readers.targets import Target
from .likelihoods import FAMILIES

Shapes = Mapping[str, tuple[int, ...]]
_PADDING = 16  # tables whose lengths round up to the same multiple share a compilation


def match(target: Target, model: Model, shapes: Shapes, parameters: Iterable[str]) -> Target:
    """Check a target against a model, and spell its names and time as the model does."""
    row, time, times = target.row, target.time, model.times
    output = _spelling(target.output, shapes)
    if output is None:
        raise row.error(
            "output", f"Unknown output {target.output!r}. {hint(target.output, shapes)}"
        )
    if shapes[output] == ():
        if not math.isnan(time):
            raise row.error("time", f"{output!r} is a single number. Leave its time empty.")
    elif math.isnan(time):
        raise row.error("time", f"{output!r} varies with time. Give the time.")
    else:
        nearest = float(times[np.abs(times - time).argmin()])
        if abs(nearest - time) > 1e-6:
            reason = (
                f"is not one of the model's times; the nearest is {nearest:g}"
                if times[0] < time < times[-1]
                else f"is outside the run, {times[0]:g} to {times[-1]:g}"
            )
            raise row.error("time", f"{time:g} {reason}. Change it, or the model's `times`.")
        time = nearest
    if target.correlation and model.stochastic:
        raise row.error("correlation", "A stochastic model's targets must be independent.")
    sd = target.sd
    if isinstance(sd, str):
        if (name := _spelling(sd, parameters)) is None:
            raise row.error("sd", f"{sd!r} is no number or parameter. {hint(sd, parameters)}")
        sd = name
    if model.units.get(output) == "proportion":
        require_proportion(row, "value", target.value, f"{output!r} is a proportion")
    return replace(target, output=output, time=time, sd=sd)


def _spelling(name: str, known: Iterable[str]) -> str | None:
    if name in known:
        return name
    alike = [option for option in known if option.casefold() == name.casefold()]
    return alike[0] if len(alike) == 1 else None


class Observations(eqx.Module):
    """One place's targets, padded to the length of any other place's."""

    outputs: tuple[str, ...] = eqx.field(static=True)
    families: tuple[str, ...] = eqx.field(static=True)
    sd_names: tuple[str, ...] = eqx.field(static=True)
    position: Any  # in the outputs laid end to end
    family: Any  # -1 in the padding
    sd_name: Any  # -1 where the scale is a number
    value: Any
    scale: Any
    lower: Any
    upper: Any
    earlier: Any  # the row that each one's error follows on from
    memory: Any  # the correlation with that row's; None if no place has a correlated series

    def __init__(
        self, targets: Sequence[Target], everywhere: Sequence[Target], model: Model, shapes: Shapes
    ) -> None:
        self.outputs = tuple(sorted({t.output for t in everywhere}))
        self.families = tuple(sorted({t.likelihood for t in everywhere}))
        self.sd_names = tuple(sorted({t.sd for t in everywhere if isinstance(t.sd, str)}))
        longest = max(np.unique([t.place for t in everywhere], return_counts=True)[1], default=0)
        sizes = [math.prod(shapes[name]) for name in self.outputs]
        starts = dict(zip(self.outputs, np.cumsum([0, *sizes]), strict=False))

        def column(values: Iterable[Any], padding: float) -> np.ndarray:
            array = np.full(-(-longest // _PADDING) * _PADDING, padding)
            array[: len(targets)] = list(values)
            return array

        def step(target: Target) -> int:
            return int(np.searchsorted(model.times, target.time)) if shapes[target.output] else 0

        self.position = column((starts[t.output] + step(t) for t in targets), 0)
        self.family = column((self.families.index(t.likelihood) for t in targets), -1)
        self.sd_name = column(
            (self.sd_names.index(t.sd) if isinstance(t.sd, str) else -1 for t in targets), -1
        )
        self.value = column((t.value for t in targets), 0.5)
        self.scale = column(map(_scale, targets), 1.0)
        self.lower = column((t.lower for t in targets), math.nan)
        self.upper = column((t.upper for t in targets), math.nan)
        links = list(_links(targets))
        self.earlier = column((row for row, _ in links), 0)
        correlated = any(t.correlation for t in everywhere)
        self.memory = column((memory for _, memory in links), 0.0) if correlated else None

    def predict(self, outputs: Mapping[str, Any]) -> Any:
        """The model's value for each target."""
        if not self.outputs:
            return jnp.zeros(0)
        laid_out = jnp.concatenate([jnp.ravel(outputs[name]) for name in self.outputs])
        return jnp.where(self.family >= 0, laid_out[self.position], 0.0)

    def scales(self, params: Mapping[str, Any]) -> Any:
        """Each target's scale, with those that name a parameter filled in."""
        scale = jnp.asarray(self.scale)
        if not self.sd_names:
            return scale
        sd = jnp.stack([params[name] for name in self.sd_names])[self.sd_name]
        for code, name in enumerate(self.families):
            if name in FAMILIES:
                named = (self.family == code) & (self.sd_name >= 0)
                value, spread = jnp.where(named, self.value, 0.5), jnp.where(named, sd, 0.1)
                converted = jnp.where(
                    spread > 0, FAMILIES[name].scale_from_sd(value, spread), jnp.nan
                )
                scale = jnp.where(named, converted, scale)
        return scale

    def log_likelihoods(self, predicted: Any, scales: Any) -> Any:
        """The log likelihood of each target taken alone; zero in the padding."""
        result = jnp.zeros(predicted.shape)
        for code, name in enumerate(self.families):
            mine = self.family == code
            if name == "range":
                outside = (predicted < self.lower) | (predicted > self.upper)
                density = jnp.where(outside, -jnp.inf, 0.0)
            else:
                # Other families' rows get harmless numbers, or their gradients would be NaN.
                safe = (jnp.where(mine, x, 0.5) for x in (self.value, predicted, scales))
                density = FAMILIES[name].log_density(*safe)
            result = jnp.where(mine, density, result)
        return result

    def correlated(self, predicted: Any, scales: Any) -> tuple[Any, Any]:
        """What correlation adds: to the total log likelihood, and to each target's given the rest.

        Errors along a series, in sds, are autoregressive of order one.
        """
        if self.memory is None:
            return 0.0, 0.0
        logs = self.family == (*self.families, "lognormal").index("lognormal")
        ratio = jnp.where(logs & (predicted > 0), predicted / jnp.where(logs, self.value, 1), 1)
        error = jnp.where(logs, jnp.log(ratio), predicted - self.value) / scales
        error = jnp.where(self.scored, error, 0.0)
        fresh = 1 - jnp.square(self.memory)
        surprise = error - self.memory * error[self.earlier]
        total = (error**2 - surprise**2 / fresh - jnp.log(fresh)).sum() / 2
        precision = (1 / fresh).at[self.earlier].add(self.memory**2 / fresh)
        pull = (surprise / fresh).at[self.earlier].add(-self.memory * surprise / fresh)
        return total, (error**2 - pull**2 / precision + jnp.log(precision)) / 2

    @property
    def scored(self) -> Any:
        """Which rows have a likelihood: neither ranges nor padding."""
        ranges = self.families.index("range") if "range" in self.families else -1
        return (self.family >= 0) & (self.family != ranges)

    def residuals(self, predicted: Any, scales: Any) -> tuple[Any, Any]:
        """Signed deviance residuals, and the log likelihoods of a perfect match."""
        best = self.log_likelihoods(jnp.asarray(self.value), scales)
        deviance = 2 * jnp.maximum(best - self.log_likelihoods(predicted, scales), 0)
        signed = jnp.sign(predicted - self.value) * jnp.sqrt(deviance)
        return jnp.where(self.scored, signed, 0.0), jnp.where(self.scored, best, 0.0)


def _scale(target: Target) -> float:
    if target.likelihood in ("poisson", "range") or isinstance(target.sd, str):
        return 1.0
    if target.likelihood not in ("normal", "lognormal") and not math.isnan(target.n):
        return target.n
    return float(FAMILIES[target.likelihood].scale_from_sd(target.value, target.spread))


def _links(targets: Sequence[Target]) -> Iterator[tuple[int, float]]:
    """For each target, the latest earlier one in its correlated series, and their correlation."""
    for target in targets:
        before = [
            (other.time, row)
            for row, other in enumerate(targets if target.correlation else ())
            if other.correlation and other.output == target.output and other.time < target.time
        ]
        time, row = max(before, default=(-math.inf, 0))
        yield row, target.correlation ** (target.time - time) if before else 0.0
