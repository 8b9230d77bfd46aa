"""Strategies compared by their costs and effects over draws."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, unknown, warn
from .estimate import Estimate, Measured
from .rows import aligned
from .smoothing import Smoother, families
from .survey import Survey

Thresholds = float | Sequence[float] | np.ndarray
_FEW_DRAWS = 100


class CostEffectiveness:
    """Costs and effects as DataFrames, with a row a draw and a column a strategy.

    Strategies are matched by name, and draws by their index. A larger effect is better, so give
    DALYs as DALYs averted. Methods that take a willingness to pay, `wtp`, take one or several.
    """

    def __init__(self, costs: pd.DataFrame, effects: pd.DataFrame) -> None:
        costs, effects = _checked(costs, "costs"), _checked(effects, "effects")
        if odd := set(costs.columns) ^ set(effects.columns):
            raise InputError(f"The strategy {min(odd, key=str)!r} needs both costs and effects.")
        if not costs.index.equals(effects.index):
            if costs.index.has_duplicates or sorted(costs.index) != sorted(effects.index):
                raise InputError("Costs and effects must have the same draws as their rows.")
            effects = effects.loc[costs.index]
        self.costs, self.effects = costs, effects[costs.columns]

    def table(self) -> pd.DataFrame:
        """By strategy, cheapest first: mean cost and effect, the ICER along the frontier, status.

        Strategies that tie exactly share a place. One that lies exactly on the line between two
        others stays on the frontier.
        """
        table = pd.DataFrame({"cost": self.costs.mean(), "effect": self.effects.mean()})
        table = table.sort_values(["cost", "effect"], ascending=[True, False], kind="stable")
        points = list(zip(table["cost"], table["effect"], strict=True))
        efficient: list[tuple[float, float]] = []
        for point in points:
            if not efficient or point[1] > efficient[-1][1]:
                efficient.append(point)
        frontier: list[tuple[float, float]] = []
        for point in efficient:
            while len(frontier) > 1 and _ratio(*frontier[-2:]) > _ratio(frontier[-1], point) * (
                1 + 1e-12
            ):
                frontier.pop()
            frontier.append(point)
        ratios = {after: _ratio(before, after) for before, after in itertools.pairwise(frontier)}
        status = dict.fromkeys(efficient, "extendedly dominated") | dict.fromkeys(
            frontier, "frontier"
        )
        table["icer"] = [ratios.get(point, np.nan) for point in points]
        table["status"] = [status.get(point, "dominated") for point in points]
        return table.rename_axis("strategy")

    def icer(self, strategy: str, comparator: str) -> Estimate:
        """The ratio of mean added cost to mean added effect, with the 95% range of draws' ratios.

        That range has no meaning, and is NaN, if the effect changes sign within its own 95%.
        """
        return Estimate.ratio(*self.increments(strategy, comparator))

    def increments(self, strategy: str, comparator: str) -> tuple[pd.Series, pd.Series]:
        """Added cost and added effect, draw by draw."""
        for name in (strategy, comparator):
            if name not in self.costs:
                raise unknown("strategy", name, map(str, self.costs.columns))
        cost, effect = (frame[strategy] - frame[comparator] for frame in (self.costs, self.effects))
        return cost, effect

    def pairwise(self) -> pd.DataFrame:
        """Every strategy against every earlier one, with 95% intervals."""
        rows = []
        for comparator, strategy in itertools.combinations(self.costs.columns, 2):
            cost, effect = map(Estimate.of, self.increments(strategy, comparator))
            rows.append(
                (strategy, comparator, *cost, *effect, self.icer(strategy, comparator).mean)
            )
        figures = [f"{x}{end}" for x in ("cost", "effect") for end in ("", "_lower", "_upper")]
        return pd.DataFrame(rows, columns=["strategy", "comparator", *figures, "icer"])

    def net_benefit(self, wtp: float) -> pd.DataFrame:
        """Net monetary benefit, by draw and strategy."""
        if not (np.isfinite(wtp) and wtp >= 0):
            raise InputError(f"The willingness to pay must be zero or more, not {wtp}.")
        benefit = wtp * self.effects.to_numpy() - self.costs.to_numpy()
        return pd.DataFrame(benefit, self.costs.index, self.costs.columns)

    def acceptability(self, wtp: Thresholds) -> Any:
        """The chance that each strategy is best: a Series, or a row for each threshold."""

        def chances(threshold: float) -> pd.Series:
            benefit = self.net_benefit(threshold)
            best = benefit.to_numpy() == benefit.to_numpy().max(axis=1, keepdims=True)
            shares = best / best.sum(axis=1, keepdims=True)  # ties share the draw
            return pd.Series(shares.mean(axis=0), benefit.columns)

        return _over(wtp, chances, pd.DataFrame)

    def acceptability_frontier(self, wtp: Thresholds) -> pd.DataFrame:
        """By threshold, the strategy of most expected benefit and the chance that it is best."""
        chances = self.acceptability(np.atleast_1d(wtp))
        chosen = [self.net_benefit(threshold).mean().idxmax() for threshold in chances.index]
        probability = [chances[name].iloc[i] for i, name in enumerate(chosen)]
        return pd.DataFrame({"strategy": chosen, "probability": probability}, chances.index)

    def evpi(self, wtp: Thresholds) -> Any:
        """The expected value of perfect information: a float, or a Series by threshold."""
        return _over(wtp, lambda w: float(self._regret(w).max(axis=1).mean()), pd.Series)

    def evppi(self, parameters: pd.DataFrame | pd.Series, wtp: Thresholds) -> Any:
        """The value of learning some parameters together, given their values in each draw.

        Rows are matched to the draws by label. Net benefit is regressed on the parameters (Strong
        et al. 2014), and each draw is given the strategy that the other draws predict to be best.
        The result has a `standard_error`, which a Series holds in its `attrs`.
        """
        _, family, smooth = self._regression(parameters)

        def value(threshold: float) -> Measured:
            benefit = self._regret(threshold)
            gains = benefit[np.arange(len(benefit)), smooth(benefit).argmax(axis=1)]
            return _mean_gain(gains, family)

        if np.ndim(wtp) == 0:
            return value(wtp)  # type: ignore[arg-type]
        found = [value(threshold) for threshold in np.ravel(wtp)]
        values = pd.Series(found, pd.Index(wtp, name="wtp"), float)
        values.attrs["standard_error"] = [each.standard_error for each in found]
        return values

    def evsi(self, truth: pd.Series, survey: Survey, wtp: float) -> pd.DataFrame:
        """The value of a survey at each of its sizes, given what it measures in each draw.

        Each result that it could have weighs the draws by their likelihood, and so picks a
        strategy. The columns are `value`, its `standard_error`, `cost` and `net_benefit`;
        `attrs["limit"]` is the value of knowing the truth, which is its EVPPI.
        """
        if np.ndim(wtp):
            raise InputError("`evsi` takes one willingness to pay. Call it once for each.")
        inputs, family, smooth = self._regression(truth)
        if inputs.shape[1] != 1:
            raise InputError(f"A survey measures one quantity, but {inputs.shape[1]} were given.")
        benefit = survey.reach * self._regret(wtp)
        expected, rows = smooth(benefit), []
        for size in (sizes := sorted(set(survey.sizes))):
            chances = survey._chances(inputs[:, 0], size)
            chosen = (chances.T @ expected).argmax(axis=1)
            value = _mean_gain((chances * benefit[:, chosen]).sum(axis=1), family)
            cost = float(survey.fixed_cost + survey.cost_each * size)
            rows.append((float(value), value.standard_error, cost, value - cost))
        columns = ["value", "standard_error", "cost", "net_benefit"]
        table = pd.DataFrame(rows, pd.Index(sizes, name="size"), columns)
        known = benefit[np.arange(len(benefit)), expected.argmax(axis=1)]
        table.attrs["limit"] = float(_mean_gain(known, family))
        return table

    def _regret(self, wtp: float) -> np.ndarray:
        """Net benefit over that of the strategy which is best on average."""
        benefit = self.net_benefit(wtp).to_numpy()
        return benefit - benefit[:, [benefit.mean(axis=0).argmax()]]

    def _regression(self, parameters: Any) -> tuple[np.ndarray, np.ndarray, Any]:
        """Some parameters' values, each draw's family of copies, and the smoother on them."""
        parameters = aligned(parameters, self.costs.index, "parameters")
        inputs = _checked(pd.DataFrame(parameters), "parameters").to_numpy()
        if len(inputs) != len(self.costs):
            raise InputError(
                f"There are {len(self.costs)} draws, but {len(inputs)} rows of parameters."
            )
        outcomes = np.hstack(
            [t.to_numpy() - t.to_numpy()[:, :1] for t in (self.costs, self.effects)]
        )
        family = families(inputs, outcomes)
        sizes = np.bincount(family)
        if (effective := sizes.sum() ** 2 / np.square(sizes).sum()) < _FEW_DRAWS:
            warn(f"EVPPI rests on about {effective:.0f} distinct draws, and may be far too low.")
        return (
            inputs,
            family,
            Smoother(inputs, outcomes, family) if len(sizes) > 2 else np.zeros_like,
        )


def _mean_gain(gains: np.ndarray, family: np.ndarray) -> Measured:
    error = np.linalg.norm(np.bincount(family, gains - gains.mean())) / len(gains)
    return Measured(max(gains.mean(), 0.0), error)


def _ratio(cheaper: tuple[float, float], dearer: tuple[float, float]) -> float:
    return (dearer[0] - cheaper[0]) / (dearer[1] - cheaper[1])


def _over(wtp: Any, function: Any, gather: Any) -> Any:
    if np.ndim(wtp) == 0:
        return function(wtp)
    return gather([function(threshold) for threshold in wtp], index=pd.Index(wtp, name="wtp"))


def _checked(frame: pd.DataFrame, what: str) -> pd.DataFrame:
    if not isinstance(frame, pd.DataFrame) or frame.empty or frame.columns.has_duplicates:
        raise InputError(f"The {what} must be a DataFrame of draws, with distinct column names.")
    numbers = frame.apply(pd.to_numeric, errors="coerce").astype(float)
    for name, bad in (~np.isfinite(numbers)).sum().items():
        if bad:
            raise InputError(
                f"The {what} of {name!r} are missing, infinite or not numbers in {bad} of "
                f"{len(frame)} draws. Mend those draws, or drop them from every strategy."
            )
    return numbers
