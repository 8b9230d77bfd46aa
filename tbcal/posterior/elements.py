"""A parameter by stratum as its elements, each of which has a name and a prior or a value."""

import re
from collections.abc import Mapping
from typing import Any

import numpyro.distributions as dist
from numpyro.distributions import constraints

from ..dynamics.declaration.strata import ByStratum
from ..dynamics.evaluate import Assembled
from ..errors import InputError


class Element(dist.Distribution):
    """One element of a distribution of vectors, which is drawn and judged whole."""

    support = constraints.real
    pytree_data_fields = ("whole",)
    pytree_aux_fields = ("index",)

    def __init__(self, whole: dist.Distribution, index: int) -> None:
        self.whole, self.index = whole, index
        super().__init__()

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        return self.whole.sample(key, sample_shape)[..., self.index]


def element_name(name: str, stratum: str, label: str) -> str:
    """What a fit calls an element."""
    return f"{name}[{stratum}={label}]"


def parts_of(name: str) -> tuple[str, str, str] | None:
    """The reverse of `element_name`."""
    found = re.fullmatch(r"(?s)(.+?)\[(\w+)=(.*)\]", name)
    return (found[1], found[2], found[3]) if found else None


def in_elements(values: Mapping[str, Any]) -> dict[str, Any]:
    """Priors and values, with each that is by stratum taken apart."""
    found: dict[str, Any] = {}
    for name, value in values.items():
        if isinstance(value, Mapping) and any(hasattr(v, "log_prob") for v in value.values()):
            raise InputError(f"{name!r} is a dict of priors. Make it one with `strata.prior`.")
        if not isinstance(value, ByStratum):
            found[name] = value
            continue
        names, parts = (
            tuple(element_name(name, value.stratum, each) for each in value.labels),
            value.given,
        )
        if isinstance(parts, dist.Distribution):
            parts = [Element(parts, i) if parts.shape() else parts for i in range(len(names))]
        found |= {name: Assembled(names, value.shape), **dict(zip(names, parts, strict=True))}
    return found


def overlaid(values: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Some values with others in their place. One that replaces a whole takes its elements too."""
    wholes = (values[name] for name in changes if isinstance(values.get(name), Assembled))
    gone = {name for whole in wholes for name in whole.names}
    return {k: v for k, v in values.items() if k not in gone or k in changes} | dict(changes)
