"""The study: recover the unpublished inputs from Table I, then repeat the paper's analyses."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

import numpyro.distributions as dist
import pandas as pd

from tbcal import Analysis, Fit, InputError, Problem, Request, Study

from .analysis import Economics
from .inputs import TABLES, table
from .model import MODEL


class LondonTracing(Study):
    """Cavany et al., Thorax 2019; 74: 185-93."""

    title = "Screening the contacts of TB cases in London (Cavany 2019)"
    parameter_table = Path(__file__).with_name("parameters.csv")
    target_sets: ClassVar = {"published": TABLES / "table_i.csv"}
    method = "nuts"

    def problem(self, request: Request) -> Problem:
        """Table I was computed at central values, so the known inputs are held at theirs."""
        if not isinstance(r := self.parameters(request)["r"], int | float) or r < 0:
            raise InputError("`r` must be a number, zero or more.")
        central = {name: _centre(prior) for name, prior in self._drawn(request).items()}
        places: dict[str, dict] = {"London": {}}
        return Problem(
            MODEL, self.parameters(request), self.targets(request), fixed=central, places=places
        )

    def analyse(self, problem: Problem, fits: Mapping[str, Fit], request: Request) -> Analysis:
        """Tables I, J, L, M and N, and the threshold."""
        economics = Economics(problem, fits["London"], self._drawn(request), request.seed)
        return Analysis(
            results=economics.results(),
            published=table("paper_results"),
            exhibits=economics.exhibits(),
            notes=[
                "The fit recovers inputs that only the paper's main text holds, from its own Table "
                "I at r = 0 and r = 1. Results at r = 2 and the threshold are predictions. The "
                "intervals rest in part on assumed uncertainty."
            ],
        )

    def _drawn(self, request: Request) -> dict[str, Any]:
        roles = pd.read_csv(self.parameter_table, index_col="name")["role"]
        values = self.parameters(request)
        names = roles.index[roles == "drawn"]
        return {name: values[name] for name in names if isinstance(values[name], dist.Distribution)}


def _centre(prior: dist.Distribution) -> float:
    return float(prior.mean if isinstance(prior, dist.Beta | dist.Gamma) else prior.icdf(0.5))
