"""The Cape Town model, 1992-2008 in weekly steps, beside other ways to draw its binomials."""

from typing import Any
from unittest import mock

import jax
import numpy as np
from tbcal.models.cape_town import model
from tbcal.models.cape_town.study import CapeTown

import tbcal
from tbcal.dynamics.engines import multinomial

from . import cape_town_numpy
from .timing import best_seconds, print_table

_NUMPY_BATCH = 1024  # large enough to hide Python's overhead


def plausible() -> dict[str, Any]:
    """Every prior at its mean, but for three that would put the epidemic far from the data."""
    problem = CapeTown().problem(tbcal.Request(targets="observed"))
    means = {name: float(prior.mean) for name, prior in problem.priors.items()}
    return (
        problem.fixed
        | means
        | {"delay_naive_negative": 0.46, "delay_treated_negative": 0.58, "later_relapse": 0.17}
    )


def main() -> None:
    """Time a batch of trajectories."""
    p, size = plausible(), model.MODEL.batch
    keys = jax.random.split(jax.random.key(0), size)

    def ours() -> float:
        def cases(p: dict, key: jax.Array) -> jax.Array:
            run = model.EPIDEMIC.solve(
                p, model.in_1992(p), [2009], start=1992, engine=model.STEPS, key=key
            )
            return run.sum()

        batched = jax.jit(jax.vmap(cases, (None, 0)))
        return best_seconds(lambda: batched(p, keys), 2) / size

    seconds = {"tbcal": ours()}
    with mock.patch.object(multinomial, "binomial_from", lambda _, *a: jax.random.binomial(*a)):
        seconds["tbcal on jax.random.binomial"] = ours()
    start, rng = jax.device_get(dict(model.in_1992(p).arrays)), np.random.default_rng(0)
    whole = best_seconds(lambda: cape_town_numpy.run(p, start, _NUMPY_BATCH, rng), 1)
    seconds[f"NumPy, batches of {_NUMPY_BATCH:,}"] = whole / _NUMPY_BATCH
    rows = [(name, f"{1e3 * s:.1f}", f"{s / seconds['tbcal']:.1f}") for name, s in seconds.items()]
    print_table(("Cape Town", "ms a trajectory", "Ratio"), rows)


if __name__ == "__main__":
    main()
