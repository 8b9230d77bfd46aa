"""A fit as a notebook shows it."""

from html import escape

import pandas as pd

from ..diagnostics.diagnosis import Diagnosis
from ..diagnostics.finding import figure


def card(title: str, checks: Diagnosis, summary: pd.DataFrame) -> str:
    """The two verdicts, each with its findings, and then the summary."""
    lines = [f"<p><b>{escape(title)}</b></p>"]
    if not (sampled := "ess" in summary):
        lines.append("<p>This is a point estimate, with no uncertainty.</p>")
    searcher = "sampler" if sampled else "optimiser"
    for question, verdict, findings in (
        (f"Did the {searcher} converge?", checks.convergence_verdict, checks.convergence),
        ("Does the model fit the data?", checks.agreement_verdict, checks.agreement),
    ):
        lines.append(f"<p><b>{question}</b> {verdict}</p>")
        for finding in sorted(findings, key=lambda finding: finding.verdict == "ok"):
            text = escape(finding.text)
            lines.append(
                f"<p><small>{text}</small></p>" if finding.verdict == "ok" else f"<p>{text}</p>"
            )
    table = summary.dropna(axis=1, how="all").to_html(float_format=figure, na_rep="", border=0)
    return "\n".join(["<div>", *lines, table, "</div>"])
