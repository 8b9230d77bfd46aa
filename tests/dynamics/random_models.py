"""Small random models, each declared in tbcal and also written out cell by cell in NumPy."""

import itertools
from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import PchipInterpolator

import tbcal

TIMES = np.arange(0.0, 5.0)
KNOTS = [0.5, 1.25, 3.0]
PARAMETERS = ["a", "b", "c"]
STEP = 0.125


@dataclass
class Arrow:
    source: str | None
    where: dict  # a stratum's labels that it takes
    target: str | None
    into: dict  # the label that it gives
    parameter: str
    factors: dict  # by stratum, a value for each label
    timing: str
    values: np.ndarray  # of its series
    mixing: tuple | None  # a compartment, and a stratum to keep or None
    name: str
    contacts: np.ndarray | None = None  # over the stratum that its mixing keeps
    moments: tuple = ()  # if it is an event


class RandomModel:
    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        self.strata = {
            s: [f"{s}{i}" for i in range(rng.integers(1, 4))] for s in self.some(["u", "v"], 0.7)
        }
        self.edges = {
            s: np.cumsum([0, *rng.integers(1, 6, len(own) - 1)]) for s, own in self.strata.items()
        }
        self.strata = {
            s: [str(x) for x in rng.permutation(tbcal.ages(e))] for s, e in self.edges.items()
        }
        self.has = {c: self.some(list(self.strata), 0.75) for c in "ABCD"[: rng.integers(2, 5)]}
        self.cells = [
            (c, dict(zip(own, labels, strict=True)))
            for c, own in self.has.items()
            for labels in itertools.product(*(self.strata[s] for s in own))
        ]
        self.start = rng.uniform(1, 100, len(self.cells)) * (rng.random(len(self.cells)) < 0.6)
        self.start[0] += 5
        self.start *= 10.0 ** rng.integers(-3, 6)
        self.arrows = [self.arrow(i) for i in range(rng.integers(2, 7))]
        for way in self.arrows:
            if (
                way.mixing
                and way.mixing[1]
                and all(way.mixing[1] in own for own in self.has.values())
            ):
                way.contacts = rng.uniform(0, 0.7, (len(self.strata[way.mixing[1]]),) * 2)
        if rng.random() < 0.5:
            self.arrows[0].moments, self.arrows[0].timing = (0.0, 1.0, 2.5), "none"
            self.arrows[0].factors, self.arrows[0].mixing = {}, None
        self.ageing = [
            s
            for s in self.some(list(self.strata), 0.5)
            if any(s in own for own in self.has.values())
        ]
        self.newborn = self.pick([None, self.pick(self.cells)])
        self.weights = rng.uniform(0.5, 1.5, len(self.cells) + len(self.arrows))
        self.points = rng.uniform(0.05, 0.6, (3, len(PARAMETERS)))
        self.points[1, rng.integers(3)] = 0.0  # a parameter at its limit

    def some(self, items, chance):
        return [str(x) for x in self.rng.permutation(items) if self.rng.random() < chance]

    def pick(self, items):
        return items[self.rng.integers(len(items))]

    def arrow(self, number):
        names = list(self.has)
        source = self.pick([*names, *names, None])
        target = self.pick([*names, *names] + [None] * (source is not None))
        mine, theirs = self.has.get(source, []), self.has.get(target, [])
        where = {
            s: self.some(self.strata[s], 0.7) or self.strata[s][:1] for s in self.some(mine, 0.4)
        }
        into = {
            s: self.pick(self.strata[s]) for s in theirs if s not in mine or self.rng.random() < 0.3
        }
        factors = {
            s: self.rng.uniform(0.2, 1.5, len(self.strata[s]))
            * (self.rng.random(len(self.strata[s])) < 0.8)
            for s in self.some(mine, 0.5)
        }
        other = self.pick(names)
        kept = self.pick([None, *(s for s in self.has[other] if s in mine)])
        return Arrow(
            source,
            where,
            target,
            into,
            self.pick(PARAMETERS),
            factors,
            self.pick(["none", "none", "linear", "step", "smooth", "wave", "box"]),
            self.rng.uniform(0, 1.5, len(KNOTS)),
            self.pick([None, (other, kept)]),
            f"f{number}",
        )

    # In tbcal

    def declared(self):
        strata = tbcal.Strata(**self.strata)

        def flows(time, people, p):
            for way in self.arrows:
                rate = p[way.parameter] * self.timing(way, time, jnp)
                for stratum, values in way.factors.items():
                    rate = rate * strata.by(**{stratum: list(values)})
                if way.mixing and way.contacts is not None:
                    labels = {way.mixing[1]: self.strata[way.mixing[1]][::-1]}
                    contacts = tbcal.Contacts(way.contacts[::-1, ::-1].T, rows="contacts", **labels)
                    rate = (
                        rate
                        * people.force_of_infection(way.mixing[0], contacts, mixing="density")
                        / people.sum()
                    )
                elif way.mixing:
                    rate = rate * people.sum(way.mixing[0], keep=way.mixing[1] or ()) / people.sum()
                source = way.source and tbcal.at(way.source, **way.where)
                target = way.target and tbcal.at(way.target, **way.into)
                kind = partial(tbcal.Event, way.moments) if way.moments else tbcal.Flow
                yield kind(source, target, rate * (1 if source else self.start.sum()), way.name)
            yield from map(tbcal.ageing, self.ageing)
            if self.newborn:
                yield tbcal.births(tbcal.at(self.newborn[0], **self.newborn[1]), rate=p["a"] / 4)

        def counters(time, people, moved, p):
            return {"years": people.sum("A")}

        return tbcal.Compartments(
            self.has, flows, strata=strata, counters=counters, breaks=self.breaks
        )

    breaks = ()

    def timing(self, way, time, xp):
        if way.timing == "wave":
            return 1 + xp.sin(time) / 2
        if way.timing == "box":  # whose edges are not declared
            return xp.where((time >= 1.5) & (time < 2.25), 1.5, 0.25)
        if way.timing == "none":
            return 1.0
        if xp is jnp:
            return tbcal.TimeSeries(KNOTS, way.values, way.timing)(time)
        if way.timing == "smooth":
            return PchipInterpolator(KNOTS, way.values)(np.clip(time, KNOTS[0], KNOTS[-1]))
        if way.timing == "linear":
            return np.interp(time, KNOTS, way.values)
        return way.values[max(np.searchsorted(KNOTS, time, "right") - 1, 0)]

    def solved(self, engine, point, key=None):
        """By time: every cell, and then every flow's counter."""
        initial = {
            tbcal.at(c, **labels): n
            for (c, labels), n in zip(self.cells, self.start, strict=True)
            if n
        }
        params = dict(zip(PARAMETERS, point, strict=True))
        run = self.declared().solve(params, initial, TIMES, engine=engine, key=key)
        columns = [run.sum(c, **labels) for c, labels in self.cells]
        return jnp.stack(columns + [run.count(way.name) for way in self.arrows], axis=1)

    # In NumPy

    def moves(self, time, y, point, events):
        """Each move's source, target, counter and rate."""
        for s, (i, (c, own)) in itertools.product(
            self.ageing * (not events), enumerate(self.cells)
        ):
            edges, labels = self.edges[s], tbcal.ages(self.edges[s])
            if s in own and (k := labels.index(own[s])) + 1 < len(edges):
                yield (
                    i,
                    self.cells.index((c, own | {s: labels[k + 1]})),
                    None,
                    1 / (edges[k + 1] - edges[k]),
                )
        if self.newborn and not events:
            yield None, self.cells.index(self.newborn), None, point[0] / 4 * y.sum()
        for number, way in enumerate(self.arrows):
            if (time not in way.moments) if events else way.moments:
                continue
            base = point[PARAMETERS.index(way.parameter)] * self.timing(way, time, np)
            origins = [(i, own) for i, (c, own) in enumerate(self.cells) if c == way.source]
            for i, own in origins or [(None, {})]:
                if any(own[s] not in labels for s, labels in way.where.items()):
                    continue
                rate = base * (self.start.sum() if i is None else 1)
                for s, values in way.factors.items():
                    rate = rate * values[self.strata[s].index(own[s])]
                if way.mixing:
                    other, kept = way.mixing
                    alike = [
                        c == other and labels.get(kept) == own.get(kept) for c, labels in self.cells
                    ]
                    if way.contacts is not None:
                        row, place = (
                            way.contacts[self.strata[kept].index(own[kept])],
                            self.strata[kept].index,
                        )
                        alike = [
                            (c == other) * row[place(labels[kept])] for c, labels in self.cells
                        ]
                    rate = rate * (y @ alike) / y.sum()
                end = {s: (own | way.into)[s] for s in self.has.get(way.target, [])}
                yield i, self.cells.index((way.target, end)) if way.target else None, number, rate

    def change(self, time, state, point, lag=0.0, events=False):
        y, found = state[: len(self.cells)], np.zeros_like(state)
        moves = list(self.moves(time, y, point, events))
        for i, j, number, rate in moves:
            moved = rate if i is None else rate * y[i]
            total = lag * sum(r for k, *_, r in moves if k == i and i is not None)
            moved = moved * (-np.expm1(-total) / total if abs(total) > 1e-12 else 1 - total / 2)
            if number is not None:
                found[len(y) + number] += moved
            if i is not None:
                found[i] -= moved
            if j is not None:
                found[j] += moved
        return found

    def exact(self, kind, point):
        """The same table as `solved`. A complex `point` carries a derivative."""
        state = np.concatenate([self.start, np.zeros(len(self.arrows))]).astype(point.dtype)
        ends = np.arange(0, TIMES[-1] + STEP / 2, 0.25 if kind == "ode" else STEP)
        saved = [state]
        for a, b in itertools.pairwise(ends):
            state = state + self.change(a, state, point, events=True)
            if kind == "ode":

                def rates(time, state, a=a, b=b):
                    return self.change(np.clip(time, a, b - 1e-13), state, point)

                atol = 1e-12 * self.start.sum()
                state = solve_ivp(rates, (a, b), state, "DOP853", rtol=1e-10, atol=atol).y[:, -1]
            else:
                state = state + STEP * self.change(a, state, point, STEP * (kind == "multinomial"))
            saved += [state] * (b in TIMES)
        return np.array(saved)
