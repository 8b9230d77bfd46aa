"""The national model's equations as its page gives them, a cell at a time, for scipy."""

import itertools
from collections import defaultdict

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import expit, logit

STATES = (
    "uninfected",
    "cleared",
    "recent",
    "remote",
    "subclinical",
    "clinical",
    "treated",
    "recovered",
)
SHAPE = (8, 5, 3, 2, 2)  # state, age, HIV, strain, vaccine; the first two states use one strain
U, C, E, L, S, I, T, R = range(8)  # noqa: E741


def ramp(t, start, end):
    x = np.clip((t - start) / (end - start), 0, 1)
    return x * x * (3 - 2 * x)


def walk(t, p, name):
    steps = np.cumsum([0, *p[f"{name}_steps"]]) * p[f"{name}_drift"]
    return logit(p[name]) + np.interp(t, np.linspace(2000, 2025, 7), steps - steps.mean())


def moves(t, y, p):
    """Each flow as its source, its target and its people a year. None is the outside."""
    now = {
        k: p[k].values[int(t) - 1980] for k in ("by_age", "yearly", "outcomes", "bcg", "contacts")
    }
    (ageing, leaving, joining, infection), (born, art), (died, failed, lost) = (
        now[k] for k in ("by_age", "yearly", "outcomes")
    )
    begin = p["policy_start"]
    on = defaultdict(
        float, {k[4:]: v * p[f"{k[4:]}_coverage"] for k, v in p.items() if k[:4] == "use_"}
    )
    cover = {
        k: on[k] * ramp(t, begin, begin + 3)
        for k in ("diagnosis", "cascade", "contacts", "hiv_tpt", "regimen")
    }
    onsets = 6 * np.tanh(p["symptom_onset"] * np.array([1, 2, 2**0.5]) / 6)
    fatal = p["tb_mortality"] * np.array([1, 3, 3**0.5])
    risk = p["early_risk"] + p["reactivation"] * (1 - np.exp(-20 * p["clearance"])) / p["clearance"]
    span = p["subclinical_infectiousness"] / onsets[0] + 1 / (
        4 * p["detection"] + p["self_cure"] + fatal[0]
    )
    beta = p["spread"] / risk / span * np.exp(-p["secular_trend"] * (t - 2010))
    shed = (p["subclinical_infectiousness"] * y[S] + y[I]).sum(axis=(1, 3)) * [1, p["rr_fitness"]]
    force = beta * now["contacts"][:, 2:] @ (shed / y.sum(axis=(0, 2, 3, 4))[:, None])[2:]
    shock = (
        p["disruption_2020"]
        if 2020.25 <= t < 2021
        else p["disruption_2021"]
        if 2021 <= t < 2022
        else 1
    )
    closed, started = cover["cascade"], 1 - 0.12 * (1 - cover["cascade"])
    diagnosed = 0.65 + cover["diagnosis"] * (p["better_diagnosed"] - 0.65)
    odds = np.outer(
        [p["child_detection"], p["older_child_detection"], 1, 1, 1], [1, 2, 2**0.5]
    ) * np.exp(walk(t, p, "detection"))
    detection = 4 * odds / (1 + odds) * shock * diagnosed / 0.65 * started / 0.88 / (1 - closed / 2)
    notified = 1 - expit(-walk(t, p, "reporting")) * (1 - closed)
    second = 1 - (1 - 0.6 * ramp(t, 2008, 2022)) * (1 - cover["diagnosis"])
    lost += (1 - notified) * 0.15 * (1 - died - failed - lost)
    success = second * (0.65 + cover["regimen"] * (p["short_success"] - 0.65)) + (1 - second) * 0.4
    uncured = [failed + lost * (1 - closed) / 2, (1 - died) * (1 - success)]
    screened = (
        on["screening"]
        * (begin <= t < begin + 3)
        * 0.85
        * p["xray_sensitivity"]
        * p["test_sensitivity"]
        * started
    )
    reached = cover["contacts"] * p["household_share"] * p["tpt_efficacy"] * notified
    reached *= detection[2, 0] / (detection[2, 0] + p["self_cure"] + fatal[0] + 1.2)
    offered = on["vaccine"] * (t >= 2030)
    yield None, (U, 0, 0, 0, 0), born * y.sum()
    for state, a, h, k, v in zip(*np.nonzero(y), strict=True):
        here, rates = (state, a, h, k, v), []

        def to(state=state, a=a, h=h, k=k, v=v):
            return state, a, h, k * (state > C), v

        older = [1, 1, 1, p["risk_35_54"], p["risk_55_plus"]][a]
        weak = [1, p["hiv_risk"], p["hiv_risk"] * p["art_risk"]][h]
        surfaces, open_ = (
            onsets[h] / (onsets[h] + p["subclinical_cure"]),
            1 - v * p["vaccine_efficacy"],
        )
        if state in (U, C, L, R):
            rates += [
                (to(E, k=j), force[a, j] * (1 if state == U else p["reinfection"])) for j in (0, 1)
            ]
        if state == E:
            early = (
                [0.23 * (1 - 0.4 * now["bcg"]), 0.08, *[p["early_risk"]] * 3][a]
                * older
                * weak**0.7
                / surfaces
            )
            rates += [
                (to(S), 1.2 * 3 * np.tanh(early / 3) * open_),
                (to(L), 1.2),
                (to(C), 1.2 * reached / (1 - reached)),
            ]
        if state == L:
            rates += [
                (to(S), p["reactivation"] * older * weak / surfaces * open_),
                (to(C), p["clearance"]),
            ]
        if state in (E, L) and h == 2:
            rates += [(to(C), cover["hiv_tpt"] * p["tpt_efficacy"])]
        if state == S:
            rates += [(to(I), onsets[h]), (to(L), p["subclinical_cure"])]
        if state == I:
            rates += [(to(R), p["self_cure"]), (None, fatal[h]), (to(T), detection[a, h])]
        if state in (S, I) and a >= 2:
            rates += [(to(T), -np.log(1 - screened))]
        if state == T:
            turned = p["rr_acquired"] / (1 + p["rr_acquired"])
            rates += [(None, 2 * died), (to(R), 2 * (1 - died - uncured[k]))]
            rates += [(to(I), 2 * uncured[k] * (1 - turned)), (to(I, k=1), 2 * uncured[k] * turned)]
        if state == R:
            rates += [(to(S), p["relapse"] / surfaces * open_), (to(L), 1 / 3)]
        campaign = -np.log(1 - 0.999 * offered) / 5 * (t < 2035)
        rates += [(to(v=1 - v), 0.1 if v else [0, offered * ageing[1], *[campaign] * 3][a])]
        rates += [(to(a=min(a + 1, 4)), ageing[a]), (None, leaving[a] + 0.08 * (h == 1))]
        rates += [(to(h=min(h + 1, 2)), [infection[a], art, 0][h])]
        yield from ((here, there, rate * y[here]) for there, rate in rates)
        dying = fatal[h] * y[I, a, h].sum() + 2 * died * y[T, a, h].sum()
        yield None, here, y[here] * (joining[a] + dying / y[:, a, h].sum())


def advance(y, p, start, end):
    """The state later, and the cases on the way. No step crosses a quarter's end."""

    def change(t, flat, first, last):
        d, cases = np.zeros(SHAPE), 0.0
        for source, target, people in moves(
            np.clip(t, first + 1e-9, last - 1e-9), flat[:-1].reshape(SHAPE), p
        ):
            for cell, sign in ((source, -1), (target, 1)):
                if cell is not None:
                    d[cell] += sign * people
            cases += people * bool(source and target and (source[0], target[0]) == (S, I))
        return np.append(d, cases)

    flat = np.append(y, 0.0)
    for ends in itertools.pairwise(np.arange(start, end + 0.1, 0.25)):
        flat = solve_ivp(change, ends, flat, args=ends, rtol=1e-7, atol=1e-3, first_step=0.125).y[
            :, -1
        ]
    return flat[:-1].reshape(SHAPE), flat[-1]
