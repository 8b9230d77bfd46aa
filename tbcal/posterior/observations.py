"""Targets matched to a model's outputs, as arrays that every place shares the shape of."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..dynamics.failure import because, keeping_reason
from ..dynamics.model import Model
from ..errors import hint
from ..readers.table import require_proportion
from ..readers.targets import Target
from .likelihoods import FAMILIES, LIMITED, rounded

Shapes = Mapping[str, tuple[int, ...]]
_NO_SPREAD = "A parameter that is a target's sd or n was not above zero. Give it a positive prior."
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
    named: dict[str, Any] = {}
    for column, given in target.named.items():
        if (name := _spelling(given, parameters)) is None:
            raise row.error(
                column, f"{given!r} is no number or parameter. {hint(given, parameters)}"
            )
        named[column] = name
    if model.units.get(output) == "proportion":
        require_proportion(row, "value", target.value, f"{output!r} is a proportion")
    return replace(target, output=output, time=time, **named)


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
    is_sd: Any  # where a parameter is the sd, and not n
    output: Any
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
        self.sd_names = tuple(sorted({t.scale_name for t in everywhere} - {""}))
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
            (self.sd_names.index(t.scale_name) if t.scale_name else -1 for t in targets), -1
        )
        self.is_sd = column((isinstance(t.sd, str) for t in targets), False)
        self.output = column((self.outputs.index(t.output) for t in targets), 0)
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
        predicted = jnp.where(self.informed, laid_out[self.position], 0.0)
        if not (limited := [name for name in self.families if name in LIMITED]):
            return predicted
        sizes = jnp.stack([jnp.nanmax(jnp.abs(outputs[name]), initial=0) for name in self.outputs])
        size = jax.lax.stop_gradient(jnp.nan_to_num(sizes, posinf=0))[self.output]
        for name in limited:
            mine = self.family == self.families.index(name)
            predicted = jnp.where(mine, rounded(name, predicted, size), predicted)
        return predicted

    def failure(self, predicted: Any) -> Any:
        """A NaN that says why the first prediction which is not finite is so."""
        if not self.outputs:
            return jnp.nan
        first = jnp.argmin(jnp.isfinite(predicted))
        advice = "Look for 0/0, such as a share of a group that is empty, or a logarithm of zero."
        each = [
            because(f"The output {name!r} is NaN or infinite at a target. {advice}")
            for name in self.outputs
        ]
        return keeping_reason(predicted[first], jnp.stack(each)[jnp.asarray(self.output)[first]])

    def scales(self, params: Mapping[str, Any], predicted: Any) -> Any:
        """Each target's scale, with those that name a parameter filled in.

        An sd is that of observations about the prediction, or they would have no one distribution.
        """
        scale = jnp.asarray(self.scale)
        if not self.sd_names:
            return scale
        given = jnp.stack([params[name] for name in self.sd_names])[self.sd_name]
        for code, name in enumerate(self.families):
            if name in FAMILIES:
                named = (self.family == code) & (self.sd_name >= 0)
                mean, spread = jnp.where(named, predicted, 0.5), jnp.where(named, given, 0.1)
                converted = jnp.where(
                    self.is_sd, FAMILIES[name].scale_from_sd(mean, spread), spread
                )
                scale = jnp.where(
                    named, jnp.where(spread > 0, converted, because(_NO_SPREAD)), scale
                )
        return scale

    def log_likelihoods(self, predicted: Any, scales: Any) -> Any:
        """The log likelihood of each target taken alone; zero in the padding."""
        result = jnp.zeros(predicted.shape)
        for code, name in enumerate(self.families):
            mine = (self.family == code) & self.informed
            if name == "range":
                outside = (predicted < self.lower) | (predicted > self.upper)
                density = jnp.where(outside, -jnp.inf, 0.0)
            else:
                # Other families' rows get harmless numbers, or their gradients would be NaN.
                given = (self.value, rounded(name, predicted), scales)
                safe = (jnp.where(mine, x, 0.5) for x in given)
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
    def informed(self) -> Any:
        """Which rows the model must answer for: not the padding, nor a share of nobody."""
        return (self.family >= 0) & (self.scale != 0)

    @property
    def scored(self) -> Any:
        """Which rows have a likelihood: neither ranges nor padding."""
        ranges = self.families.index("range") if "range" in self.families else -1
        return self.informed & (self.family != ranges)

    def residuals(self, predicted: Any, scales: Any) -> tuple[Any, Any]:
        """Signed deviance residuals, and the log likelihoods of a perfect match."""
        best = self.log_likelihoods(jnp.asarray(self.value), scales)
        deviance = 2 * jnp.maximum(best - self.log_likelihoods(predicted, scales), 0)
        signed = jnp.sign(predicted - self.value) * jnp.sqrt(deviance)
        return jnp.where(self.scored, signed, 0.0), jnp.where(self.scored, best, 0.0)


def _scale(target: Target) -> float:
    if target.likelihood in ("poisson", "range") or target.scale_name:
        return 1.0
    if target.likelihood not in ("normal", "lognormal") and not math.isnan(float(target.n)):
        return float(target.n)
    return float(FAMILIES[target.likelihood].scale_from_sd(target.value, target.spread))


def _links(targets: Sequence[Target]) -> Iterator[tuple[int, float]]:
    """For each target, the latest earlier one in its correlated series, and their correlation."""
    links, latest = [(0, 0.0)] * len(targets), dict[str, int]()
    tied = [row for row, target in enumerate(targets) if target.correlation]
    for row in sorted(tied, key=lambda row: targets[row].time):
        target = targets[row]
        if (before := latest.get(target.output)) is not None:
            links[row] = before, target.correlation ** (target.time - targets[before].time)
        latest[target.output] = row
    return iter(links)
