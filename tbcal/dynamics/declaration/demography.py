"""Ageing, births and migration: a line each among the flows, which they stand for."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from ...errors import InputError, unknown
from .flows import Event, Flow
from .frames import take
from .labels import bands, contiguous
from .layout import Layout, Where
from .strata import Labels, Selection, as_names, as_selection, at
from .tally import Tally


@dataclass(frozen=True)
class Ageing:
    """Made by `ageing`."""

    stratum: str
    year: float


@dataclass(frozen=True)
class Births:
    """Made by `births`."""

    into: Selection
    rate: Any
    number: Any
    replacing: bool | Labels
    inherit: tuple[str, ...]
    split: Any
    name: Labels


@dataclass(frozen=True)
class Migration:
    """Made by `migration`."""

    net: Any
    weights: Any


Declared = Flow | Event | Ageing | Births | Migration


def ageing(stratum: str = "age", *, year: float = 1.0) -> Ageing:
    """People move up a band at one over their band's width. `year` is in units of time."""
    return Ageing(stratum, year)


def births(
    into: Where,
    *,
    rate: Any = None,
    number: Any = None,
    replacing: bool | Labels = False,
    inherit: Labels = (),
    split: Any = 1.0,
    name: Labels = "births",
) -> Births:
    """Births into one compartment, and into the youngest band if there is a stratum `age`.

    Give one of `rate`, `number` and `replacing`. Each other stratum of the newborn must be selected
    in `into`, inherited, or shared out.

    Args:
        rate: per person, which may vary by strata, as fertility does by age.
        number: in a unit of time.
        replacing: one for each death: on every flow that leaves, or on those of some names.
        inherit: strata in which a child is like its parent, or like the person that it replaces.
        split: shares by strata, from `Strata.by`.
    """
    if (rate is not None) + (number is not None) + bool(replacing) != 1:
        raise InputError("`births` takes one of `rate`, `number` and `replacing`.")
    if len(as_selection(into).compartments) != 1:
        raise InputError("Births go into one compartment.")
    return Births(as_selection(into), rate, number, replacing, as_names(inherit), split, name)


def migration(net: Any, *, weights: Any = 1.0) -> Migration:
    """A net number of arrivals in a unit of time, of either sign, who are like those present.

    `weights` makes some strata more likely to move. The counters are `arrivals` and `departures`.
    """
    return Migration(net, weights)


def expanded(declared: Iterable[Declared], layout: Layout, people: Tally) -> list[Any]:
    """Flows and events, with each line of demography as the flows that it stands for."""
    if not isinstance(declared, Iterable):
        raise InputError(
            f"`flows` must return or yield Flow objects, but gave {type(declared).__name__}."
        )
    declared = list(declared)
    aged = [each.stratum for each in declared if isinstance(each, Ageing)]
    if len(set(aged)) < len(aged):
        raise InputError("`ageing` is given twice, so people would age at double the rate.")
    flows: list[Any] = [
        each for each in declared if not isinstance(each, Ageing | Births | Migration)
    ]
    for each in declared:  # deaths are replaced before migrants can be taken for them
        if isinstance(each, Births) and each.replacing:
            flows = list(_replaced(each, flows, layout))
    for each in declared:
        if isinstance(each, Ageing):
            flows += _ageing(each, layout)
        elif isinstance(each, Births) and not each.replacing:
            flows.append(_born(each, layout, people))
        elif isinstance(each, Migration):
            flows += _migrants(each, layout, people)
    return flows


def _ageing(ageing: Ageing, layout: Layout) -> list[Flow]:
    strata, name = layout.strata, ageing.stratum
    strata.axis(name)
    labels, own = strata.labels[name], contiguous(name, strata.labels[name])
    order = [labels[i] for i in np.argsort([low for low, _ in own])]
    if max(own)[1] < np.inf:
        raise InputError(
            f"Nobody can age out of the oldest band, {order[-1]}. Write it as {max(own)[0]:g}+."
        )
    rates = strata.by(**{name: [1 / (high - low) / ageing.year for low, high in own]})
    return [Flow(at(**{name: order[:-1]}), at(**{name: order[1:]}), rates)] * (len(order) > 1)


def _cradle(births: Births, layout: Layout) -> tuple[Selection, Any]:
    """Where the newborn go, and their shares."""
    strata, (compartment,) = layout.strata, births.into.compartments
    chosen, frame = dict(births.into.labels), layout.narrow(compartment, births.into)
    shares = strata.conform(births.split, "`split`")
    for name in births.inherit:
        strata.axis(name)
    for (name, labels), present, size in zip(
        strata.labels.items(), frame, shares.shape, strict=True
    ):
        ways = (name in chosen) + (name in births.inherit) + (size > 1)
        if name == "age" and present and not ways and (own := bands(labels)):
            chosen[name], ways = (labels[own.index(min(own))],), 1
        several = name in chosen and len(strata.indices(name, chosen[name])) > 1
        if several or (ways != bool(present) and (ways or len(labels) > 1)):
            raise InputError(
                f"Births into {compartment} must say in one way which {name} the newborn have: "
                f"one label in `at(...)`, `inherit={name!r}`, or shares in `split`."
            )
    if isinstance(shares, np.ndarray) and abs(shares.sum() - 1) > 1e-6:
        raise InputError(f"The shares in `split` add up to {shares.sum():g}, not 1.")
    return at(compartment, **chosen), shares / shares.sum()


def _born(births: Births, layout: Layout, people: Tally) -> Flow:
    strata, (into, shares) = layout.strata, _cradle(births, layout)
    for (name, frame), stratum in itertools.product(layout.frames.items(), births.inherit):
        if frame[strata.axis(stratum)] is None:
            raise InputError(
                f"Children of those in {name} cannot inherit {stratum}, which it does not have. "
                f"Use `split`."
            )
    if births.rate is not None:
        number = people.sum(weights=births.rate, keep=births.inherit)
    else:
        number = strata.conform(births.number, "The number of births")
        if number.size > 1:
            raise InputError("The number of births is one number. Share it out with `split`.")
        if births.inherit:
            number = number * people.sum(keep=births.inherit) / people.sum()
    return Flow(None, into, number * shares, births.name)


def _replaced(births: Births, flows: Sequence[Any], layout: Layout) -> Iterator[Any]:
    strata, (into, shares) = layout.strata, _cradle(births, layout)
    exits = [f for f in flows if isinstance(f, Flow | Event) and f.target is None]
    wanted = () if births.replacing is True else as_names(births.replacing)
    for name in set(wanted).difference(*(as_names(flow.name) for flow in exits)):
        raise unknown("flow that leaves,", name, [n for flow in exits for n in as_names(flow.name)])
    for flow in flows:
        if not any(flow is each for each in exits) or (
            wanted and not set(wanted) & set(as_names(flow.name))
        ):
            yield flow
            continue
        names, field = (
            (*as_names(flow.name), *as_names(births.name)),
            "rate" if isinstance(flow, Flow) else "share",
        )
        for cell in np.ndindex(shares.shape):
            share, labels = shares, dict(into.labels)
            for axis, (name, own) in enumerate(strata.labels.items()):
                if shares.shape[axis] > 1:
                    share, labels[name] = take(share, axis, [cell[axis]]), (own[cell[axis]],)
            moved = {field: getattr(flow, field) * share.reshape(())}
            yield replace(flow, target=at(*into.compartments, **labels), name=names, **moved)


def _migrants(migration: Migration, layout: Layout, people: Tally) -> Iterator[Flow]:
    weights = layout.strata.conform(migration.weights, "`weights`")
    if np.size(migration.net) != 1:
        raise InputError("Net migration is one number. Say who moves with `weights`.")
    each = weights / people.sum(weights=weights)
    yield Flow(at(), None, jnp.maximum(-migration.net, 0) * each, "departures")
    for name in layout.frames:
        yield Flow(None, name, jnp.maximum(migration.net, 0) * each * people[name], "arrivals")
