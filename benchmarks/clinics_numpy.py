"""The clinic model's individuals in vectorised NumPy.

It is written apart from the study's, and follows the paper more literally: every month, each person
draws against their chance of infection. The tests compare the two, and the benchmark times them.
"""

from collections.abc import Mapping

import numpy as np

UNINFECTED, LATENT, NEGATIVE, POSITIVE, TREATED = range(5)


def run(p: Mapping[str, float], size: int, rng: np.random.Generator) -> dict[str, float]:
    """Fifty years' run-in, and the outputs of the next ten."""

    def both(name: str) -> np.ndarray:
        return np.array([p[f"{name}_no_hiv"], p[f"{name}_hiv"]])

    slow = p["reactivation_hiv"]
    rates = np.array(
        [
            [*(p[f"progression_year_{y}"] for y in range(1, 6)), p["reactivation"]],
            [1 - (1 - slow) ** p["first_year_hiv"], *[slow] * 5],
        ]
    )
    rates = -np.log(1 - rates)  # from probabilities over a year
    edges = np.hstack([np.zeros((2, 1)), rates[:, :5].cumsum(axis=1)])
    ways = ("treatment", "self_cure", "mortality_negative", "mortality_positive")
    treatment, cure, *deaths = (-np.log(1 - both(way)) for way in ways)
    positive, leaving = both("smear_positive"), (treatment + cure)[:, None] + np.stack(deaths, 1)
    high, low = max(p["rr_hiv"], p["rr_tb"]), min(p["rr_hiv"], p["rr_tb"])
    ratios = np.array([[1, p["rr_tb"]], [p["rr_hiv"], high + p["combination"] * (low - 1)]])

    hiv = (rng.random(size) < p["hiv_share"]).astype(np.int8)
    state = np.where(rng.random(size) < p["seed_share"], POSITIVE, UNINFECTED).astype(np.int8)
    dies_at, event_at, from_clinic = 60 * rng.random(size), np.empty(size), np.zeros(size, bool)
    cases, traced = np.zeros(2), np.zeros(2)

    def schedule(who: np.ndarray, now: np.ndarray | float) -> None:
        h, s, hazard = hiv[who], state[who], rng.standard_exponential(len(who))
        year = (hazard[:, None] >= edges[h]).sum(axis=1) - 1
        waits = [
            np.inf,
            year + (hazard - edges[h, year]) / rates[h, year],
            hazard / leaving[h, 0],
            hazard / leaving[h, 1],
            0.5,
        ]
        event_at[who] = np.minimum(now + np.choose(s, waits), dies_at[who])

    schedule(np.arange(size), 0.0)
    for month in range(12 * 60):
        group = 5 * hiv + state
        counts = np.bincount(group, minlength=10).reshape(2, 5)
        ill = counts[:, [NEGATIVE, POSITIVE]]
        sizes = np.stack([counts.sum(axis=1) - ill.sum(axis=1), ill.sum(axis=1)], axis=1)
        clinic = ratios * size / (sizes * ratios).sum()
        other = (1 - clinic * p["clinic_contact"]) / (1 - p["clinic_contact"])
        susceptible = np.stack([np.ones(2), both("reinfection"), *np.zeros((3, 2))], axis=1)
        infectious = (
            p["transmission"] * 1e5 / size * np.array([p["smear_negative_infectiousness"], 1])
        )
        hazards = [
            -(
                ill
                * np.log1p(
                    -share * (susceptible * v[:, :1])[..., None, None] * v[:, 1:] * infectious
                )
            )
            .sum((2, 3))
            .ravel()
            for share, v in ((p["clinic_contact"], clinic), (1 - p["clinic_contact"], other))
        ]
        who = np.flatnonzero(rng.random(size) < -np.expm1(-sum(hazards))[group])
        from_clinic[who] = rng.random(len(who)) * sum(hazards)[group[who]] < hazards[0][group[who]]
        state[who] = LATENT
        schedule(who, month / 12)

        who = np.flatnonzero(event_at < (month + 1) / 12)
        while len(who):
            h, s, now, draw = hiv[who], state[who], event_at[who], rng.random(len(who))
            which = draw * leaving[h, (s == POSITIVE).astype(int)]
            ended = np.where(
                which < treatment[h],
                TREATED,
                np.where(which < (treatment + cure)[h], LATENT, UNINFECTED),
            )
            new = np.choose(s, [UNINFECTED, NEGATIVE + (draw < positive[h]), ended, ended, LATENT])
            state[who] = new = np.where(now >= dies_at[who], UNINFECTED, new)
            dies_at[who] = np.where(new == UNINFECTED, now + 60, dies_at[who])
            if month >= 12 * 50:
                onset = (new == NEGATIVE) | (new == POSITIVE)
                cases += np.bincount(h[onset], minlength=2)
                traced += np.bincount(h[onset & from_clinic[who]], minlength=2)
            schedule(who, now)
            who = who[event_at[who] < (month + 1) / 12]
    return {
        "tb_incidence_per_100k": 1e4 * cases.sum() / size,
        "hiv_share_of_tb": cases[1] / cases.sum(),
        "clinic_share_pct": 100 * traced.sum() / cases.sum(),
    }
