"""Every plot of the report, as a function that returns a matplotlib figure."""

from .report.fit_plots import pairs, priors, residuals, targets
from .report.place_plots import choropleth, forest
from .report.sampler_plots import traces, weights

__all__ = ["choropleth", "forest", "pairs", "priors", "residuals", "targets", "traces", "weights"]
