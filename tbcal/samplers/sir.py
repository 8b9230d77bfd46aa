"""Sampling importance resampling: draw from the prior, weight by the likelihood, resample."""

import numpy as np

from ..compute.progress import progress
from ..errors import require_count, unknown
from .density import Density
from .sample import Sample
from .weights import NEGLIGIBLE, ample_ess, is_ample, require_any, resample, summarise

_FIRST_ROUND = 10_000
_LARGEST_ROUND = 100_000  # bounds the memory that draws take before most are discarded


def sir(
    density: Density,
    draws: int,
    rng: np.random.Generator,
    *,
    samples: int | None = None,
    feasible: int | None = None,
    design: str = "latin",
    ess: int | None = None,
    max_runs: int = 2_000_000,
) -> Sample:
    """Add rounds of prior draws until the weights' ESS reaches `ess`, or `max_runs` are spent.

    Instead, `samples` fixes the number of prior draws, or `feasible` the number that must have
    some likelihood. `design` is `"latin"` or `"random"`.
    """
    if design not in ("latin", "random"):
        raise unknown("design", design, ["latin", "random"])
    goal = ample_ess(draws) if ess is None else ess
    budget = max_runs if samples is None else samples
    require_count("ess", goal)
    require_count("feasible", 1 if feasible is None else feasible)
    require_count("max_runs" if samples is None else "samples", budget)
    every = kept = np.empty(0)
    points = density.with_noise(np.empty((1, density.size)), rng)[:0]
    history: list[dict[str, float]] = []

    def finished() -> bool:
        return (
            is_ample(history[-1], goal) if feasible is None else history[-1]["feasible"] >= feasible
        )

    size = samples or _FIRST_ROUND
    with progress("SIR") as bar:
        while size := min(size, _LARGEST_ROUND, budget - len(every)):
            bar.expect(size)
            new = density.draw_prior(size, rng, design == "latin")
            _, likelihoods = density.evaluate(new, bar.advance)
            every = np.concatenate([every, likelihoods])
            points, kept = np.vstack([points, new]), np.concatenate([kept, likelihoods])
            keep = kept > every.max() - NEGLIGIBLE
            points, kept = points[keep], kept[keep]
            history.append({"samples": len(every), **summarise(every)})
            bar.note(f"ESS {history[-1]['ess']:.0f}")
            history[-1]["feasible"] = int(np.isfinite(every).sum())
            if samples is None:
                if finished():
                    break
                found = history[-1]["ess" if feasible is None else "feasible"]
                shortfall = 1.1 * (feasible or goal) / max(found, 1) - 1
                size = _FIRST_ROUND * int(
                    np.ceil(
                        len(every) * max(shortfall, 0.5 * (feasible is None), 1e-9) / _FIRST_ROUND
                    )
                )
    require_any(density, every)
    stopped = ""
    if samples is None and not finished():
        stopped = (
            f"SIR spent its budget of {budget:,} model runs before its stopping rule was met. "
            "Raise `max_runs`, or use IMIS or NUTS."
        )
    return resample(points, kept, draws, rng, history, stopped)
