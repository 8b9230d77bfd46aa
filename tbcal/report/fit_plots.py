"""Plots of one fit against its targets and priors."""

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ..diagnostics.targets import label, series_names
from ..errors import InputError, unknown
from ..fits.fit import Fit
from ..readers.target import SHARES
from ..readers.targets import strata_of
from .style import BLUE, GREY, INK, ORANGE, RED, add_legend, name_axes, panels, plain

MOST_OUTPUTS = 18
MOST_PRIORS = 24
MOST_PAIRS = 6
_BANDS = ((0, 4, 0.18), (1, 3, 0.35))  # rows of the stored quantiles, and opacity


def unit(fit: Fit, name: str) -> str:
    """The unit of an output or parameter, if the model gave one."""
    units = fit._described("units")
    return units.get(name) or units.get(re.sub(r" \(.*\)$|\[.*\]$", "", name), "")


def with_unit(fit: Fit, name: str) -> str:
    """A name, and its unit in brackets."""
    return f"{name} ({unit(fit, name)})" if unit(fit, name) else name


def targets(fit: Fit, outputs: Sequence[str] | None = None) -> Figure:
    """The model's 50% and 95% bands against the targets; by default, for the outputs with most.

    Targets by stratum are drawn along it if they are shares or at few times, and else along time.
    """
    bands, table = fit.tree["outputs"], fit.targets
    quantiles = {
        str(name): values
        for variable in bands.data_vars.values()
        for name, values in zip(variable[variable.dims[0]].values, variable.values, strict=True)
    }
    table = _with_panels(fit) if len(table) else table.assign(panel="", along="")
    most = table["panel"].value_counts(sort=False).nlargest(MOST_OUTPUTS).index
    observed = [name for name in dict.fromkeys(table["panel"]) if name in most]
    names = [name for output in outputs or () for name in _panels_of(output, table, quantiles)]
    if not (names := names or observed or list(quantiles)[:MOST_OUTPUTS]):
        raise InputError("The model has no outputs to plot.")
    figure, grid = panels(
        len(names), 2 if len(names) == 4 else 3, (2.45 if len(names) > 1 else 5, 1.7), legend=True
    )
    for axes, name in zip(grid, names, strict=True):
        rows = table[table["panel"] == name]
        if (rows["along"] != "").any():
            _along_strata(axes, fit, rows)
            continue
        levels = quantiles[name]
        if scalar := levels.ndim == 1 or levels.shape[1] == 1:
            times, levels = np.array([-0.5, 0.5]), np.column_stack([levels, levels])
            where = np.linspace(-0.5, 0.5, len(rows) + 2)[1:-1]
            axes.set(xticks=[], xlim=(-1, 1))
        else:
            times, where = bands["time"].to_numpy(), rows["time"].to_numpy(float)
        for low, high, opacity in _BANDS:
            axes.fill_between(times, levels[low], levels[high], color=BLUE, alpha=opacity, lw=0)
        axes.plot(times, levels[2], color=BLUE, lw=1.2)
        if len(rows):
            _observations(axes, where, rows)
        time = "year" if times[0] > 1500 else fit._described("units").get("time", "time")
        name_axes(axes, name, "" if scalar else time, unit(fit, name))
    entries: dict[str, Any] = {"Model": Line2D([], [], color=BLUE)}
    if not fit._is_point:
        entries["50%"], entries["95%"] = (Patch(color=BLUE, alpha=a, lw=0) for a in (0.47, 0.18))
    if (table["likelihood"] != "range").any():
        entries["Target, 95%"] = Line2D([], [], color=INK, marker="o", ms=3.5, lw=1)
    if (table["likelihood"] == "range").any():
        entries["Feasible range"] = Line2D([], [], color=ORANGE, marker="_", ls="", mew=2)
    add_legend(figure, entries)
    return figure


def _with_panels(fit: Fit) -> pd.DataFrame:
    """The targets, each with its panel, its error bar, and its labels if it is drawn along them."""
    table = fit.targets
    words = [", ".join(filter(None, row)) for row in table[strata_of(table)].to_numpy()]
    table = table.assign(panel=series_names(table), along=words).join(_error_bars(fit))
    times = table[table["along"] != ""].groupby("output")["time"].nunique()
    across = (table["along"] != "") & (
        table["likelihood"].isin(SHARES) | (table["output"].map(times) <= 2)
    )
    return table.assign(
        panel=table["panel"].mask(across, [label(row) for _, row in table.iterrows()]),
        along=table["along"].where(across, ""),
    )


def _panels_of(output: str, table: pd.DataFrame, series: Iterable[str]) -> list[str]:
    own = list(dict.fromkeys(table.loc[table["output"] == output, "panel"]))
    if not (own := own or [name for name in series if output in (name, name.rpartition(" (")[0])]):
        raise unknown("output", output, series)
    return own


def _along_strata(axes: Axes, fit: Fit, rows: pd.DataFrame) -> None:
    labels = list(dict.fromkeys(rows["along"]))
    where = np.array([labels.index(each) for each in rows["along"]], float)
    levels = np.quantile(
        fit._by_target("fitted")[:, rows.index], [0.025, 0.25, 0.5, 0.75, 0.975], 0
    )
    axes.use_sticky_edges = False
    for low, high, opacity in _BANDS:
        axes.bar(
            where, levels[high] - levels[low], 0.7, levels[low], color=BLUE, alpha=opacity, lw=0
        )
    axes.hlines(levels[2], where - 0.35, where + 0.35, color=BLUE, lw=1.2)
    _observations(axes, where, rows)
    axes.set_xticks(range(len(labels)), [plain(each, 16) for each in labels])
    if (
        crowded := len(labels) * (max(map(len, labels)) + 1)
        > axes.bbox.width / axes.figure.dpi * 14
    ):
        axes.tick_params("x", labelrotation=45, labelsize=7, pad=0)
    strata = [name for name in strata_of(fit.targets) if (rows[name] != "").any()]
    first = rows.iloc[0]
    y = "share" if first["likelihood"] in SHARES else unit(fit, first["output"])
    name_axes(axes, first["panel"], "" if crowded else ", ".join(strata), y)


def _error_bars(fit: Fit) -> pd.DataFrame:
    """Each target's own interval; or the scatter of simulated observations about the model."""
    table = fit.targets
    logs = (table["likelihood"] == "lognormal").to_numpy()
    fitted, simulated = fit._by_target("fitted"), fit._by_target("posterior_predictive")
    with np.errstate(all="ignore"):
        sd = np.where(logs, np.log(simulated / fitted), simulated - fitted).std(axis=0)
    given = pd.to_numeric(table["sd"], errors="coerce")
    width, value = 1.96 * given.fillna(pd.Series(sd)), table["value"]
    ends = {}
    for name, column, sign in (("bottom", "lower", -1), ("top", "upper", 1)):
        implied = (value + sign * width).mask(logs, value * np.exp(sign * width.where(logs)))
        ends[name] = table[column].where(given.isna()).fillna(implied)
    ends["bottom"] = ends["bottom"].mask(table["likelihood"] != "normal", ends["bottom"].clip(0))
    return pd.DataFrame(ends)


def _observations(axes: Axes, where: np.ndarray, rows: pd.DataFrame) -> None:
    ranges = (rows["likelihood"] == "range").to_numpy()
    points, limits = rows[~ranges], rows[ranges]
    axes.vlines(where[~ranges], points["bottom"], points["top"], color=INK, lw=1)
    axes.plot(where[~ranges], points["value"], "o", color=INK, ms=3.5)
    if ranges.any():
        ends = limits[["lower", "upper"]].replace([np.inf, -np.inf], np.nan).to_numpy(float)
        axes.plot(where[ranges], ends, "_", color=ORANGE, ms=8, mew=2)


def residuals(fit: Fit) -> Figure:
    """Each target's distance from its posterior predictive distribution, in sds."""
    table = fit.diagnosis.targets.dropna(subset="residual")
    if table.empty:
        raise InputError("The fit has no targets with residuals.")
    table = table.loc[table["residual"].abs().nlargest(40).index].sort_index()
    figure, (axes,) = panels(1, size=(4.5, 0.17 * len(table) + 0.2), left=2.6)
    rows, covered = np.arange(len(table)), table["covered"].to_numpy(bool)
    axes.axvspan(-1.96, 1.96, color=BLUE, alpha=0.12, lw=0)
    axes.axvline(0, color=GREY, lw=0.8)
    axes.plot(table["residual"][covered], rows[covered], "o", color=INK, ms=4)
    axes.plot(table["residual"][~covered], rows[~covered], "X", color=RED, ms=6)
    axes.set_yticks(rows, [plain(label(row)) for _, row in table.iterrows()])
    axes.set_ylim(len(table) - 0.4, -0.6)
    name_axes(axes, x="observed less predicted (sds); shaded: 95%")
    return figure


def chosen(fit: Fit, parameters: Sequence[str] | None, most: int) -> list[str]:
    """The parameters asked for; or, of many, those whose priors the data narrowed most."""
    table = fit.diagnosis.parameters
    for name in set(parameters or ()) - set(table.index):
        raise unknown("parameter", name, table.index)
    return list(
        parameters
        or table.index[table["narrowing"].fillna(0).rank(ascending=False, method="first") <= most]
    )


def priors(fit: Fit, parameters: Sequence[str] | None = None) -> Figure:
    """Each prior against its posterior, both scaled to the same height."""
    names, before, after = chosen(fit, parameters, MOST_PRIORS), fit._columns("prior"), fit.draws
    figure, grid = panels(len(names), 4, (2.05, 1.15), left=0.3, legend=True)
    for axes, name in zip(grid, names, strict=True):
        prior, posterior = before[name].ravel(), after[name].to_numpy()
        ends = np.concatenate(
            [np.quantile(prior, [0.005, 0.975]), np.quantile(posterior, [0.002, 0.998])]
        )
        _histogram(axes, prior, ends.min(), ends.max(), color=GREY, alpha=0.45)
        if fit._is_point:
            axes.axvline(posterior[0], color=BLUE)
        else:
            _histogram(axes, posterior, *ends[2:], color=BLUE, alpha=0.75)
        axes.set(yticks=[], ylim=(0, 1.05))
        axes.spines["left"].set_visible(False)
        axes.xaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
        name_axes(axes, name, unit(fit, name))
    after_name = "Mode" if fit._is_point else "Posterior"
    add_legend(figure, {"Prior": Patch(color=GREY, alpha=0.45), after_name: Patch(color=BLUE)})
    return figure


def _histogram(axes: Axes, values: np.ndarray, low: float, high: float, **style: Any) -> None:
    if high - low <= 1e-9 * abs(high):
        axes.axvline(low, **style)
    else:
        counts, edges = np.histogram(values, 30, (low, high))
        axes.stairs(counts / max(counts.max(), 1), edges, fill=True, lw=0, **style)


def pairs(fit: Fit, parameters: Sequence[str] | None = None) -> Figure:
    """Posterior draws of every pair of `parameters`; by default, the most correlated pairs."""
    draws = fit.draws[chosen(fit, parameters, len(fit.draws.columns))]
    if len(draws.columns) < 2:
        raise InputError("A plot of pairs needs two parameters or more.")
    correlation = draws.corr("spearman").fillna(0)
    couples = list(itertools.combinations(draws.columns, 2))
    if parameters is None:
        couples = sorted(couples, key=lambda pair: -abs(correlation.loc[pair]))[:MOST_PAIRS]
    stats = fit.tree["sample_stats"]
    diverging = stats["diverging"].to_numpy().ravel() if "diverging" in stats else np.zeros(1, bool)
    shown = draws.iloc[:: max(len(draws) // 1000, 1)]
    figure, grid = panels(len(couples), 3, (2.45, 1.7), legend=bool(diverging.any()))
    for axes, (a, b) in zip(grid, couples, strict=True):
        axes.plot(shown[a], shown[b], ".", color=BLUE, ms=3, alpha=0.35, mew=0, rasterized=True)
        if diverging.any():
            marks = draws[diverging][:200]
            axes.plot(marks[a], marks[b], "x", color=RED, ms=4, rasterized=True)
        name_axes(
            axes,
            f"rank correlation {correlation.loc[a, b]:+.2f}",
            with_unit(fit, a),
            with_unit(fit, b),
        )
    if diverging.any():
        add_legend(figure, {"Divergence": Line2D([], [], color=RED, marker="x", ls="")})
    return figure
