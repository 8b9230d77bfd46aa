"""Every plot of the report, as a function that returns a matplotlib figure."""

from .report.decision_plots import acceptability, band, curves, heat_map, plane, tornado
from .report.fit_plots import pairs, priors, residuals, targets
from .report.model_plots import diagram, run
from .report.place_plots import choropleth, forest
from .report.pooling import pooled
from .report.sampler_plots import traces, weights

__all__ = [
    "acceptability",
    "band",
    "choropleth",
    "curves",
    "diagram",
    "forest",
    "heat_map",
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
