"""The individual-based model: infection each month, and everything else in continuous time.

Each person holds the time of their next event, and the cumulative hazard at which they will next be
infected. A month is then one comparison for everyone, and random draws for the few who are due.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tbcal import Model

from . import process
from .process import LIFE, MEASURED, RUN_IN, TREATMENT_MONTHS, Params
from .twin import TWIN

UNINFECTED, LATENT, SMEAR_NEGATIVE, SMEAR_POSITIVE, TREATED = range(5)
_WORD = 32  # people whose being due is packed into one integer


class People(NamedTuple):
    """One entry a person. Times are in years."""

    state: Any
    from_clinic: Any  # where the last infection happened
    dies_at: Any  # of old age
    event_at: Any
    infected_at: Any  # a cumulative hazard; infinite for those who cannot be infected


class Counts(NamedTuple):
    """By HIV status."""

    ill: Any  # and by smear
    cases: Any
    from_clinics: Any


def _wait(p: Params, hiv: Any, state: Any, hazard: Any) -> Any:
    """The time until a state ends, given a standard exponential draw."""
    rates = process.progression(p)
    latent, left = jnp.zeros(()), hazard
    for year in range(6):
        rate = jnp.where(hiv, rates[1, year], rates[0, year])
        latent += jnp.clip(left / rate, 0, 1 if year < 5 else jnp.inf)
        left = left - rate
    ill = hazard / process.exits(p).sum(axis=0)[hiv, (state == SMEAR_POSITIVE).astype(int)]
    kinds = [state == UNINFECTED, state == LATENT, state == TREATED]
    return jnp.select(kinds, [jnp.inf, latent, TREATMENT_MONTHS / 12], ill)


def _enter(p: Params, who: People, hiv: Any, now: Any, exposure: Any, draws: Any) -> People:
    """Set the clocks of people who have just entered their state."""
    event = jnp.minimum(now + _wait(p, hiv, who.state, -jnp.log(draws[0])), who.dies_at)
    infected = exposure[jnp.minimum(who.state, LATENT), hiv] - jnp.log(draws[1])
    return who._replace(
        event_at=event, infected_at=jnp.where(who.state <= LATENT, infected, jnp.inf)
    )


def _transition(
    p: Params, who: People, hiv: Any, infected: Any, in_clinic: Any, begin: Any, draw: Any
) -> tuple[People, Any]:
    """One change for each person: their infection at `begin`, or else their next event."""
    now, smear = jnp.where(infected, begin, who.event_at), (who.state == SMEAR_POSITIVE).astype(int)
    treatment, cure, death = process.exits(p)[:, hiv, smear]
    which = draw * (treatment + cure + death)
    after_illness = jnp.select(
        [which < treatment, which < treatment + cure], [TREATED, LATENT], UNINFECTED
    )
    disease = jnp.where(
        draw < process.by_hiv(p, "smear_positive")[hiv], SMEAR_POSITIVE, SMEAR_NEGATIVE
    )
    causes = [infected, now >= who.dies_at, who.state == LATENT, who.state == TREATED]
    state = jnp.select(causes, [LATENT, UNINFECTED, disease, LATENT], after_illness).astype(
        who.state.dtype
    )
    return who._replace(
        state=state,
        from_clinic=jnp.where(
            infected, draw < in_clinic[jnp.minimum(who.state, LATENT), hiv], who.from_clinic
        ),
        dies_at=jnp.where(
            state == UNINFECTED, now + LIFE, who.dies_at
        ),  # a newborn takes the place
    ), now


def _first(flags: Any, count: int) -> tuple[Any, Any]:
    """The positions of the first `count` flags, or beyond the end; and how many flags there are.

    This is `jnp.nonzero`, several times faster for working on words of 32 flags.
    """
    bits = jnp.pad(flags, (0, -len(flags) % _WORD)).reshape(-1, _WORD)
    words = (bits * (jnp.uint32(1) << jnp.arange(_WORD, dtype=jnp.uint32))).sum(
        axis=1, dtype=jnp.uint32
    )
    sizes = jax.lax.population_count(words).astype(jnp.int32)
    ends, wanted = jnp.cumsum(sizes), jnp.arange(count, dtype=jnp.int32)
    word = jnp.cumsum(jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop"))
    rank, content, bit = wanted - (ends - sizes)[word], words[word], jnp.zeros(count, jnp.uint32)
    for width in (16, 8, 4, 2, 1):
        below = jax.lax.population_count(content & ((jnp.uint32(1) << (bit + width)) - 1))
        bit = jnp.where(below.astype(jnp.int32) <= rank, bit + width, bit)
    return jnp.where(wanted < ends[-1], word * _WORD + bit.astype(jnp.int32), len(flags)), ends[-1]


def _ill(state: Any, hiv: Any, weight: Any = True) -> Any:
    smears = (SMEAR_NEGATIVE, SMEAR_POSITIVE)
    return jnp.array(
        [[((state == s) & (hiv == h) & weight).sum() for s in smears] for h in (0, 1)], float
    )


def simulate(size: int, p: Params, key: jax.Array) -> dict[str, Any]:
    """One population of `size`, through the run-in and the measured years."""
    keys = jax.random.split(key, 3)
    ages, seeds, *clocks = jax.random.uniform(keys[0], (4, size), minval=1e-300)
    # People are exchangeable, so those with HIV can come first; replacements keep their status.
    with_hiv = (jax.random.uniform(keys[1], (size,)) < p["hiv_share"]).sum()
    status, totals = (
        (jnp.arange(size) < with_hiv).astype(int),
        jnp.stack([size - with_hiv, with_hiv]) * 1.0,
    )
    state = jnp.where(seeds < p["seed_share"], SMEAR_POSITIVE, UNINFECTED).astype(jnp.int8)
    people = People(state, jnp.zeros(size, bool), LIFE * ages, None, None)
    people = _enter(p, people, status, 0.0, jnp.zeros((2, 2)), clocks)

    def month(carry: Any, number: Any) -> tuple[Any, None]:
        people, counts, exposure = carry
        hazard, in_clinics = process.hazards(p, totals, counts.ill)
        exposure, begin, end = exposure + hazard, number / 12, (number + 1) / 12
        in_clinic = in_clinics / jnp.maximum(hazard, 1e-300)

        def infected(who: People, hiv: Any) -> Any:
            by_state = (
                jnp.where(hiv, exposure[s, 1], exposure[s, 0]) for s in (LATENT, UNINFECTED)
            )
            return who.infected_at < jnp.where(who.state == LATENT, *by_state)

        def settle(carry: Any) -> Any:
            """One change for each of the chosen who is due."""
            who, hiv, active, counts, key = carry
            key, use = jax.random.split(key)
            draws = 1 - jax.random.uniform(use, (3, len(hiv)), jnp.float32).astype(float) - 2.0**-25
            new, now = _transition(p, who, hiv, infected(who, hiv), in_clinic, begin, draws[2])
            new = _enter(p, new, hiv, now, exposure, draws)
            onset = _ill(new.state, hiv, active)
            traced = _ill(new.state, hiv, active & new.from_clinic)
            counts = Counts(
                counts.ill + onset - _ill(who.state, hiv, active),
                counts.cases + (number >= 12 * RUN_IN) * onset.sum(axis=1),
                counts.from_clinics + (number >= 12 * RUN_IN) * traced.sum(axis=1),
            )
            who = jax.tree.map(partial(jnp.where, active), new, who)
            return who, hiv, active & (who.event_at < end), counts, key

        def sweep(carry: Any) -> Any:
            """Bring a fixed number of those who are due to the end of the month."""
            people, counts, key, _ = carry
            first = jnp.arange(size, dtype=jnp.int32) < with_hiv
            chosen, due = _first(infected(people, first) | (people.event_at < end), size // 128 + 8)
            who = jax.tree.map(lambda x: x.at[chosen].get(mode="clip"), people)
            start = (who, (chosen < with_hiv).astype(int), chosen < size, counts, key)
            who, _, _, counts, key = jax.lax.while_loop(lambda c: c[2].any(), settle, start)
            people = jax.tree.map(lambda x, new: x.at[chosen].set(new, mode="drop"), people, who)
            return people, counts, key, due > len(chosen)

        start = (people, counts, jax.random.fold_in(keys[2], number), True)
        people, counts, _, _ = jax.lax.while_loop(lambda carry: carry[3], sweep, start)
        return (people, counts, exposure), None

    start = (people, Counts(_ill(state, status), jnp.zeros(2), jnp.zeros(2)), jnp.zeros((2, 2)))
    (_, counts, _), _ = jax.lax.scan(month, start, jnp.arange(12 * (RUN_IN + MEASURED)))
    return process.outputs(counts.cases, counts.from_clinics, size)


def individuals(size: int = process.PAPER_POPULATION, batch: int = 1) -> Model:
    """The model for a population of `size`. On a GPU, raise `batch` to run replicates together."""
    return Model(
        partial(simulate, size), stochastic=True, twin=TWIN, units=process.UNITS, batch=batch
    )
