"""The Xpert model up to 2012 in vectorised NumPy, one run at a time.

It is written apart from the study's flows, as one array of 8 TB states by history, strain and HIV.
The tests compare the two, and the benchmark times them.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

BANDS = ("high", "mid", "low")
STRAINS = ("sensitive", "inh", "rif", "mdr", "xdr")


def _ramp(time: float, start: float, end: float) -> float:
    return min(max((time - start) / (end - start), 0.0), 1.0)


def monthly_step(p: Mapping[str, Any]) -> Callable[[float, np.ndarray], tuple[np.ndarray, float]]:
    """A function from a time and a state to the next state, and the month's new cases."""

    def by_hiv(name: str) -> np.ndarray:
        values = np.array([p[f"{name}_{band}"] for band in ("negative", *BANDS)])
        return np.concatenate(
            [values, p["art_effect"] * values[0] + (1 - p["art_effect"]) * values[1:]]
        )

    def series(name: str, time: float) -> float:
        return float(np.interp(time, p[name].times, p[name].values))

    fast, positive, immune = map(by_hiv, ("fast_progression", "smear_positive", "immunity"))
    slow, cure = by_hiv("reactivation"), by_hiv("self_cure")
    split = np.stack([1 - positive, positive])[:, None, None]
    hiv_deaths = np.array(
        [0, *(p[f"{kind}_mortality_{b}"] for kind in ("hiv", "art") for b in BANDS)]
    )
    tb_deaths = np.array([p["tb_mortality_negative"], p["tb_mortality_positive"]])[
        :, None, None, None
    ]
    tb_deaths = tb_deaths + p["tb_hiv_mortality"] * (np.arange(7) == 3)
    fitness = 1 - p["fitness_cost_scale"] * np.array(
        [0, *(p[f"fitness_cost_{s}"] for s in STRAINS[1:])]
    )
    infectious = np.array([p["smear_negative_infectiousness"], 1])[:, None, None, None]
    months = np.array([p[f"months_{strain}"] for strain in STRAINS])[:, None]
    first = np.array(
        [1, *[p["success_first_line_partial"]] * 2, *[p["success_first_line_resistant"]] * 2]
    )[:, None]
    second = np.array([1, *[p["success_second_line"]] * 3, p["success_second_line_resistant"]])[
        :, None
    ]
    elsewhere = np.array([p["success_other"]] * 3 + [p["success_other_mdr"]] * 2)[:, None]
    ones = np.ones((2, 2, 5, 1))  # smear, history, strain

    def care(time: float) -> tuple[np.ndarray, ...]:
        """Starts, completion, success, default and tailoring, for each state of treatment."""
        access = _ramp(time, 1992, 2012)
        culture, dst = (
            access * np.array([p[f"{t}_new"], p[f"{t}_retreated"]])[:, None, None]
            for t in ("culture", "dst")
        )
        kept, waited = 1 - p["lost_prompt"], 1 - p["lost_delayed"]
        tailored = np.stack([culture * dst * waited, dst * waited])
        started = tailored + np.stack([culture * (1 - dst) * waited, (1 - dst) * kept])
        share = access * tailored / np.maximum(started, 1e-12)
        length = share * months + (1 - share) * p["months_sensitive"]
        usual = series("success", time)
        best = 1 / (1 + (1 - usual) / usual / p["success_scale"])
        scale = [
            np.interp(time, [1990, 2010], [p[f"attendance_{k}_{y}"] for y in (1990, 2010)])
            for k in ("dots", "other")
        ]
        dots = scale[0] * series("attendance", time) * _ramp(time, 1986, 1990) * started
        other = (
            scale[1]
            * p["attendance_other"]
            * _ramp(time, 1970, 1974)
            * kept
            * np.array([p["clinical_other"] * p["clinical_sensitivity"], 1])[:, None, None, None]
        )
        pairs = (
            (dots, other),
            (12 / length, 12 / p["months_other"]),
            (best * (share * second + (1 - share) * first), best * elsewhere),
            (p["default_scale"] * series("default", time), p["default_other"]),
            (share * months / length, 0),
        )
        return tuple(np.stack([ones * a, ones * b]) for a, b in pairs)

    def step(time: float, x: np.ndarray) -> tuple[np.ndarray, float]:
        well, latent, active, treated = x[0, 0, 0], x[1], x[2:4], x[4:].reshape(2, 2, 2, 5, 7)
        starts, completion, success, default, tailored = care(time)
        sources = (infectious * (active + (treated * (1 - success)).sum(0))).sum((0, 1, 3))
        force = (
            p["transmission"]
            * (1 - p["transmission_decline"]) ** (time - 1950)
            * fitness
            * sources
            / x.sum()
        )[:, None]
        infected = force * (latent * (1 - immune)).sum(1, keepdims=True)
        infected[0] += force * well
        cases = infected * fast + latent * slow

        failing = completion * (1 - success)
        relapse, again = (
            default + failing * (1 - p["failures_retreated"]),
            failing * p["failures_retreated"],
        )
        further = (
            tailored * p["acquisition_appropriate"]
            + (1 - tailored) * p["acquisition_inappropriate"]
        )[..., 0]
        acquire = np.zeros((2, 2, 2, 5, 5))  # the last two: from strain, to strain
        acquire[..., 0, 1:4] = [p[f"acquisition_{strain}"] for strain in STRAINS[1:4]]
        acquire[1, ..., 0, :] *= p["acquisition_other"]
        acquire[..., [1, 2, 3], [3, 3, 4]] = further[..., 1:4]
        acquire[..., 3, 4] -= (
            (1 - p["xdr_on_first_line"])
            * p["acquisition_inappropriate"]
            * (1 - tailored[..., 3, 0])
        )
        acquire *= p["acquisition_scale"]
        acquire /= np.maximum(1, acquire.sum(-1, keepdims=True) / relapse)
        returning = (treated * (relapse - acquire.sum(-1, keepdims=True))).sum((0, 2))
        returning += np.einsum("pshav,pshab->sbv", treated, acquire)

        change = -x * (series("background_mortality", time) + hiv_deaths)
        change[0, 0, 0] -= force.sum() * well
        change[0, 0, 0, 0] += series("entrants", time)
        change[1] += (
            infected * (1 - fast)
            - latent * (force.sum() * (1 - immune) + slow)
            + cure * active.sum(0)
        )
        change[1, 1] += (treated * completion * success).sum((0, 1, 2))
        change[2:4] += split * cases - active * (cure + tb_deaths + starts.sum(0))
        change[2:4, 1] += returning
        change[2:4] += np.array([-1, 1])[:, None, None, None] * p["smear_conversion"] * active[0]
        dying = tb_deaths * p["treatment_mortality_scale"] * completion / 6
        on_treatment = starts * active - treated * (completion + default + dying)
        on_treatment[:, :, 1] += (treated * again).sum(2)
        change[4:] += on_treatment.reshape(4, 2, 5, 7)

        totals = x.sum((0, 1, 2))
        wanted = (
            series("art_coverage", time) * _ramp(time, p["art_begins"], 2010) * totals[2:].sum()
        )
        earlier = _ramp(time, 2010, 2015)
        art = min(
            max(12 * (wanted - totals[4:].sum()) / (totals[3] + earlier * totals[2] + 1e-9), 0),
            p["fastest_art"],
        )
        incidence = series("hiv_incidence", time) * (p["hiv_change"] * p["hiv_trend"]) ** max(
            time - 2011.5, 0
        )
        moves = np.zeros((7, 7))
        moves[[0, 1, 2, 2, 3], [1, 2, 3, 5, 6]] = [
            incidence,
            p["hiv_progression_high"],
            p["hiv_progression_mid"],
            earlier * art,
            art,
        ]
        change += x @ (moves - np.diag(moves.sum(1)))
        return x + change / 12, float(cases.sum()) / 12

    return step


def run(p: Mapping[str, Any], start: np.ndarray) -> tuple[np.ndarray, float]:
    """The state in 2012 and all cases since 1950."""
    step, state, total = monthly_step(p), start, 0.0
    for month in range(12 * 62):
        state, cases = step(1950 + month / 12, state)
        total += cases
    return state, total
