"""The Cape Town model for 1992-2008 in NumPy, a batch of trajectories at once.

It is written apart from the study's flows. The tests compare the two, and the benchmark times them.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

HIV = ("negative", "early", "advanced", "art")
Cell = tuple[str, int]  # a compartment and an HIV state
TREATED = [f"{arm}_{period}" for arm in ("incomplete", "complete") for period in ("first", "later")]


def _exits(
    p: Mapping[str, Any], time: float, x: Mapping[Cell, Any]
) -> Iterator[tuple[Cell, Cell | None, Any]]:
    children = sum(n for (name, _), n in x.items() if name.startswith("child"))
    by_hiv = [
        sum(n for (name, k), n in x.items() if k == h and not name.startswith("child"))
        for h in range(4)
    ]
    adults = sum(by_hiv)
    cases = sum(
        x["active", h] + p["experienced_infectivity"] * sum(x[f"active_{t}", h] for t in TREATED)
        for h in range(4)
    )
    young, old = p["child_infectivity"] * x["child_active", 0] / children, cases / adults
    on_child = p["infectivity"] * p["child_susceptibility"] * (4.7 * young + 3.1 * old)
    force = p["infectivity"] * (3.1 * young + 10.7 * old)
    hiv_force = p["hiv_infectivity"] * (by_hiv[1] + 2.2 * by_hiv[2] + 0.1 * by_hiv[3]) / adults

    well, latent, active, recovered = (
        (f"child_{s}", 0) for s in ("susceptible", "latent", "active", "recovered")
    )
    yield well, latent, on_child * (1 - p["fast_child"])
    yield well, active, on_child * p["fast_child"]
    yield (
        latent,
        active,
        on_child * p["susceptibility_latent_child"] * p["fast_child"] + p["reactivation_child"],
    )
    yield active, latent, p["self_cure_child"]
    yield active, recovered, 1 / p["delay_naive_child"]
    for child, adult in zip(
        (well, latent, active, recovered),
        ("susceptible", "latent", "active", "latent_complete_later"),
        strict=True,
    ):
        yield child, (adult, 0), p["ageing"]
        yield child, None, p["child_mortality"] + (child == active) * p["tb_mortality_child"]

    def scale_up(first: float, last: float) -> float:
        return float(np.interp(time, [2004, 2016], [first, last], left=0))

    for h, state in enumerate(HIV):

        def own(name: str, state: str = state) -> Any:
            return p.get(f"{name}_{state}", p[f"{name}_early"] * p["art_factor"])

        cure = 0 if h == 2 else p["self_cure_early" if h else "self_cure_negative"]
        sensitivity, with_art = (
            p["sensitivity_hiv" if h else "sensitivity_negative"],
            scale_up(0.1, 0.3) * (h in (1, 2)),
        )
        yield ("susceptible", h), ("latent", h), force * (1 - own("fast"))
        yield ("susceptible", h), ("active", h), force * own("fast")
        for suffix in ("", *(f"_{t}" for t in TREATED)):
            latent, active = (f"latent{suffix}", h), (f"active{suffix}", h)
            slow = (
                own("relapse_incomplete" if "incomplete" in suffix else "relapse")
                * (p["later_relapse"] if "later" in suffix else 1)
                if suffix
                else own("reactivation")
            )
            yield (
                latent,
                active,
                force
                * own("fast")
                * own("susceptibility_treated" if suffix else "susceptibility_latent")
                + slow,
            )
            yield active, latent, cure
            history = suffix.split("_")[1] if suffix else "naive"
            found = sensitivity / own(
                "delay_treated" if history == "complete" else f"delay_{history}"
            )
            done = p[f"completion_{history}_{min(max(int(time), 1995), 2009)}"]
            for course, share in (("completing", done), ("stopping", 1 - done)):
                yield active, (course, h), found * share * (1 - with_art)
                if h in (1, 2):
                    yield active, (course, 3), found * share * with_art
            if "first" in suffix:
                for name, _ in (latent, active):
                    yield (name, h), (name.replace("first", "later"), h), 1.0
        yield ("completing", h), ("latent_complete_first", h), 1 / p["complete_duration"]
        yield (
            ("stopping", h),
            ("latent_incomplete_first", h),
            (1 - p["persistence"]) / p["incomplete_duration"],
        )
        yield (
            ("stopping", h),
            ("active_incomplete_first", h),
            p["persistence"] / p["incomplete_duration"],
        )
        for name in [name for name, k in x if k == h and not name.startswith("child")]:
            on_treatment, naive = (
                name in ("completing", "stopping"),
                name in ("susceptible", "latent", "active"),
            )
            excess = on_treatment * p["treatment_mortality"] + name.startswith("active") * own(
                "tb_mortality"
            )
            natural = p["adult_mortality"] * (1 if naive else p["experienced_mortality"])
            yield (name, h), None, natural + excess + p.get(f"hiv_mortality_{state}", 0)
            if h < 2:
                yield (name, h), (name, h + 1), p["hiv_progression"] if h else hiv_force
            if h in (1, 2) and not on_treatment:
                yield (name, h), (name, 3), scale_up(0.02, 0.1) if h == 1 else scale_up(0.1, 0.3)


def run(
    p: Mapping[str, Any], start: Mapping[str, Any], batch: int, rng: np.random.Generator | None
) -> dict[Cell, Any]:
    """Everyone at the start of 2009, by fortnights. Without `rng`, the expected numbers."""
    x = {
        (name, h): np.full(batch, n if rng is None else round(n))
        for name, cells in start.items()
        if "followed" not in name
        for h, n in enumerate(np.ravel(cells))
    }
    draw = np.multiply if rng is None else rng.binomial
    for step in range(26 * 17):
        ways = defaultdict(list)
        for source, target, rate in _exits(p, 1992 + step / 26, x):
            ways[source].append((target, rate))
        births = p["birth_rate"] * sum(x.values()) / 26
        new = dict(x)
        new["child_susceptible", 0] = x["child_susceptible", 0] + (
            births if rng is None else rng.poisson(births)
        )
        for source, exits in ways.items():
            remaining = sum(rate for _, rate in exits)
            leaving = draw(x[source], -14 * np.expm1(-remaining / 364))
            new[source] = new[source] - leaving
            for number, (target, rate) in enumerate(exits, 1):
                moved = (
                    leaving
                    if number == len(exits)
                    else draw(leaving, np.minimum(rate / np.maximum(remaining, 1e-300), 1))
                )
                leaving, remaining = leaving - moved, remaining - rate
                if target is not None:
                    new[target] = new[target] + moved
        x = new
    return x
