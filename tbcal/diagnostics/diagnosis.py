"""All the checks of a fit, and their verdicts."""

import math
from dataclasses import dataclass
from typing import Any

from ..contents import Contents
from .convergence import check_convergence
from .finding import Finding, worst
from .parameters import summarise


@dataclass(frozen=True)
class Diagnosis:
    """What the checks found."""

    findings: list[Finding]
    statistics: dict[str, Any]

    @property
    def verdict(self) -> str:
        """The gravest verdict of any check."""
        return worst(finding.verdict for finding in self.findings)

    @property
    def warnings(self) -> list[str]:
        """The sentences of every finding that is not just a note."""
        return [finding.text for finding in self.findings if finding.verdict != "ok"]


def diagnose(fit: Contents) -> Diagnosis:
    """Run every check."""
    summary = summarise(fit)
    statistics = {name: value for name, value in fit._facts.items() if name != "stopped"}
    statistics["ess"] = float(summary["ess"].min()) if "ess" in summary else math.nan
    statistics["max_rhat"] = float(summary["r_hat"].max()) if "r_hat" in summary else math.nan
    return Diagnosis(list(check_convergence(fit, summary)), statistics)
