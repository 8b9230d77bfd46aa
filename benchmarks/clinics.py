"""Sixty years of the clinic model's individuals, beside the same model in NumPy."""

from functools import partial

import jax
import numpy as np
from tbcal.models.clinics.individuals import simulate
from tbcal.models.clinics.study import Clinics

import tbcal

from . import clinics_numpy
from .timing import best_seconds, print_table


def near_the_fit() -> dict[str, float]:
    """The parameter table, with values close to the posterior's."""
    return tbcal.read_priors(Clinics.parameter_table) | {
        "transmission": 1.39e-5,
        "reactivation_hiv": 0.064,
    }


def main() -> None:
    """Time one run at two sizes."""
    p, key, rng = near_the_fit(), jax.random.key(0), np.random.default_rng(0)
    rows = []
    for size in (100_000, 1_000_000):
        compiled = jax.jit(partial(simulate, size)).lower(p, key).compile()
        ours = best_seconds(partial(compiled, p, key), 3 if size < 1e6 else 1)
        theirs = best_seconds(partial(clinics_numpy.run, p, size, rng), 3 if size < 1e6 else 1)
        memory = compiled.memory_analysis().temp_size_in_bytes / 2**20
        rows.append(
            (f"{size:,}", f"{ours:.2f}", f"{memory:.0f}", f"{theirs:.2f}", f"{theirs / ours:.1f}")
        )
    print_table(
        ("Clinics: people", "tbcal, s", "tbcal's working memory, MiB", "NumPy, s", "Ratio"), rows
    )


if __name__ == "__main__":
    main()
