"""The Malawi TB and HIV model as a table of flows, shared by the peers and the reference.

Equations and values: Hsieh et al., JAIDS 2020; 85: 643-50, appendices 3 and 8. Rates are per
year. Births replace all deaths, and children become adults at a rate of 1/15.
"""

import math
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

Number = Any  # a float, a JAX value or a node of summer's graph

DRAWS = 1024
START, END = 1976, 2018
FIRST_ESTIMATE = 1991  # HIV grows exponentially until this year, then follows HIV_INCIDENCE
# UNAIDS, through the World Bank (SH.HIV.INCD.ZS): infections per 1,000 a year, 1991-2017.
HIV_INCIDENCE = (
    *(22.2, 23.9, 24.5, 24.1, 23.0, 21.2, 19.4, 17.3, 15.4, 13.8, 12.5, 11.7, 11.1, 10.7),
    *(10.5, 10.0, 9.7, 9.4, 9.0, 8.7, 8.2, 7.6, 6.9, 6.2, 5.6, 5.0, 4.4),
)
HIV_SEED, HIV_GROWTH = 10.0, 2759.922  # first infections; their growth over 15 years
HIV_INFECTIOUSNESS = 0.65  # of TB, relative to the HIV-negative


class Group(NamedTuple):
    """The natural history of TB in adults of one HIV and IPT status."""

    fast_progression: float
    reactivation: float
    self_cure: float
    mortality: float
    tb_mortality: float
    susceptibility: float = 1.0


IPT_RISK, IPT_MORTALITY = 0.67, -math.log(1 - 0.0004)
ART = Group(0.1565, 0.00272, 0.1, 0.015, 0.38)
GROUPS = {
    "negative": Group(0.115, 0.001, 0.2, 0.01, 0.29),
    "positive": Group(0.8443, 0.1371, 0.0, 0.078, 1.016),
    "before_ipt": ART,
    "on_ipt": ART._replace(
        reactivation=ART.reactivation * IPT_RISK,
        mortality=ART.mortality + IPT_MORTALITY,
        tb_mortality=ART.tb_mortality + IPT_MORTALITY,
        susceptibility=IPT_RISK,
    ),
    "after_ipt": ART,
}
STAGES = ("susceptible", "latent", "active")

CHILDREN = ("susceptible_child", "latent_child")
ADULTS = (
    *(f"{stage}_{group}" for group in GROUPS for stage in STAGES),
    *("treated_negative", "treated_art", "cleared_on_ipt", "cleared_after_ipt"),
)
COMPARTMENTS = CHILDREN + ADULTS
HIV_NEGATIVE = tuple(name for name in ADULTS if name.endswith("_negative"))
ACTIVE = tuple(name for name in ADULTS if name.startswith("active_"))
ON_ART = tuple(name for name in ADULTS if name.endswith(("_ipt", "_art")))
INITIAL = dict.fromkeys(COMPARTMENTS, 0.0) | {
    "susceptible_child": 100_000.0,
    "latent_child": 10_000.0,
    "susceptible_negative": 500_000.0,
    "latent_negative": 400_000.0,
    "active_negative": 2_000.0,
}
INITIAL_STATE = (*INITIAL.values(), 0.0)  # the last entry counts TB cases
NO_IPT = (0.0, 0.0, 0.0)  # arguments of `flows`; pass them at run time, so that no flow is dropped


class Flow(NamedTuple):
    """People move at `rate` per person, times the named force if there is one."""

    source: str
    target: str | None  # None for deaths
    rate: Number
    force: str | None = None  # a key of `forces`
    is_case: bool = False


def draws() -> np.ndarray:
    """Two rows: the TB transmission parameter (beta_t1) and HIV incidence's scale (hivinc_s)."""
    generator = np.random.default_rng(2018)
    return np.array([generator.uniform(3.5, 6.0, DRAWS), generator.uniform(0.4, 1.6, DRAWS)])


def flows(ipt_start: Number, ipt_after_tb: Number, ipt_stop: Number) -> list[Flow]:
    """Every flow but births. The arguments are the paper's iota, z and kappa."""
    return [*_children(), *_tb(), *_hiv(), *_treatment(ipt_after_tb), *_ipt(ipt_start, ipt_stop)]


def _children() -> Iterator[Flow]:
    yield Flow("susceptible_child", "latent_child", 1.0, "tb")
    for stage in ("susceptible", "latent"):
        yield Flow(f"{stage}_child", f"{stage}_negative", 1 / 15)
        yield Flow(f"{stage}_child", None, 0.2)


def _tb() -> Iterator[Flow]:
    for name, group in GROUPS.items():
        susceptible, latent, active = (f"{stage}_{name}" for stage in STAGES)
        fast, reinfection = group.fast_progression, group.susceptibility * (1 - 0.35)
        uninfected = {susceptible: group.susceptibility}
        if f"cleared_{name}" in ADULTS:
            uninfected[f"cleared_{name}"] = reinfection
        for source, risk in uninfected.items():
            yield Flow(source, latent, risk * (1 - fast), "tb")
            yield Flow(source, active, risk * fast, "tb", is_case=True)
            yield Flow(source, None, group.mortality)
        yield Flow(latent, active, reinfection * fast, "tb", is_case=True)
        yield Flow(latent, active, group.reactivation, is_case=True)
        yield Flow(latent, None, group.mortality)
        yield Flow(active, latent, group.self_cure)
        yield Flow(active, None, group.tb_mortality)


def _hiv() -> Iterator[Flow]:
    for stage in STAGES:
        yield Flow(f"{stage}_negative", f"{stage}_positive", 1.0, "hiv")
        yield Flow(f"{stage}_positive", f"{stage}_before_ipt", 1.0, "art")
    yield Flow("treated_negative", "treated_art", 1.0, "hiv")


def _treatment(ipt_after_tb: Number) -> Iterator[Flow]:
    detected, completion, success, fatality = 0.3, 2.0, 0.84, 0.097
    for name, group in GROUPS.items():
        exits = ART if name == "on_ipt" else group  # IPT's own deaths do not speed detection
        rate = (exits.tb_mortality + exits.self_cure) * detected / (1 - detected)
        treated = "treated_negative" if name == "negative" else "treated_art"
        yield Flow(f"active_{name}", treated, rate)
    for stage, share in (("latent", success), ("active", 1 - success)):
        rate = completion * share
        yield Flow("treated_negative", f"{stage}_negative", rate)
        yield Flow("treated_art", f"{stage}_on_ipt", rate * ipt_after_tb)
        yield Flow("treated_art", f"{stage}_after_ipt", rate * (1 - ipt_after_tb))
    for treated in ("treated_negative", "treated_art"):
        yield Flow(treated, None, completion * fatality / (1 - fatality))


def _ipt(start: Number, stop: Number) -> Iterator[Flow]:
    refusal, screened_out, cured = 0.225, 0.84, 0.35
    for stage in STAGES:
        offer = start * (1 - screened_out) if stage == "active" else start
        yield Flow(f"{stage}_before_ipt", f"{stage}_on_ipt", offer * (1 - refusal))
        yield Flow(f"{stage}_before_ipt", f"{stage}_after_ipt", offer * refusal)
    yield Flow("active_before_ipt", "treated_art", start * screened_out)
    for stage in (*STAGES, "cleared"):
        yield Flow(f"{stage}_on_ipt", f"{stage}_after_ipt", stop)
    exits = ART.mortality + 2.0 + GROUPS["on_ipt"].reactivation
    yield Flow("latent_on_ipt", "cleared_on_ipt", exits * cured / (1 - cured))


def total(state: Number, names: Sequence[str]) -> Number:
    """People in the named compartments."""
    return sum(state[COMPARTMENTS.index(name)] for name in names)


def art_start(xp: ModuleType, time: Number) -> Number:
    """The rate of starting ART. `xp` is numpy or jax.numpy."""
    detected = 0.8321 / (1 + xp.exp(653.1621 - 0.3247 * time))
    return GROUPS["positive"].mortality * detected / (1 - detected)


def forces(
    xp: ModuleType, time: Number, state: Number, beta: Number, scale: Number
) -> dict[str, Number]:
    """The rates that change with time: TB infection, HIV infection and starting ART."""
    adults = total(state, ADULTS)
    infectious = total(state, ACTIVE[:1]) + HIV_INFECTIOUSNESS * total(state, ACTIVE[1:])
    elapsed = time - (START - 1)
    early = HIV_SEED * (xp.exp(xp.log(HIV_GROWTH * scale) * elapsed / 15) - 1) / elapsed
    year = xp.clip(xp.floor(time - FIRST_ESTIMATE), 0, len(HIV_INCIDENCE) - 1).astype(int)
    estimated = scale * xp.asarray(HIV_INCIDENCE)[year] * adults / 1000
    return {
        "tb": beta * infectious / adults,
        "hiv": xp.where(time < FIRST_ESTIMATE, early, estimated) / total(state, HIV_NEGATIVE),
        "art": art_start(xp, time),
    }


def change(
    xp: ModuleType, time: Number, state: Number, beta: Number, scale: Number, table: list[Flow]
) -> Number:
    """The derivative of the compartments and of the case count, as unrolled arithmetic."""
    force = forces(xp, time, state, beta, scale)
    people = {name: state[index] for index, name in enumerate(COMPARTMENTS)}
    net = dict.fromkeys((*COMPARTMENTS, "cases"), 0.0)
    for flow in table:
        rate = flow.rate * force[flow.force] if flow.force else flow.rate
        moved = rate * people[flow.source]
        net[flow.source] -= moved
        net[flow.target or "susceptible_child"] += moved
        if flow.is_case:
            net["cases"] += moved
    return xp.array(list(net.values()))


def outputs(xp: ModuleType, state: Number) -> Number:
    """Cumulative TB cases, people with active TB and people on ART."""
    return xp.array([state[-1], total(state, ACTIVE), total(state, ON_ART)])
