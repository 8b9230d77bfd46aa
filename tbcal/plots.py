"""Every plot of the report, as a function that returns a matplotlib figure."""

from .report import fit_plots, sampler_plots
from .report.decision_plots import acceptability, band, curves, heat_map, intervals, plane, tornado
from .report.model_plots import diagram, run
from .report.place_plots import choropleth, forest
from .report.pooling import pooled
from .report.sampler_plots import traces
from .report.sketch import as_figure

pairs = as_figure(fit_plots.pairs)
priors = as_figure(fit_plots.priors)
residuals = as_figure(fit_plots.residuals)
targets = as_figure(fit_plots.targets)
weights = as_figure(sampler_plots.weights)

__all__ = [
    "acceptability",
    "band",
    "choropleth",
    "curves",
    "diagram",
    "forest",
    "heat_map",
    "intervals",
    "pairs",
    "plane",
    "pooled",
    "priors",
    "residuals",
    "run",
    "targets",
    "tornado",
    "traces",
    "weights",
]
