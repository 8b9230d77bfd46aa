"""Short digests that tell whether two runs had the same numbers, or the same code."""

import hashlib
from enum import Enum
from functools import cache
from importlib import metadata, util
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, Var

from .. import __version__

_PACKAGES = ("jax", "diffrax", "numpyro", "arviz-stats", "numpy", "scipy", "xarray")


def digest(tree: Any) -> str:
    """Of the arrays, numbers, text and bytes in a pytree, and of their names."""
    summary = hashlib.blake2b(digest_size=16)
    for path, leaf in jax.tree.leaves_with_path(tree):
        array = np.ascontiguousarray(memoryview(leaf) if isinstance(leaf, bytes) else leaf)
        summary.update(f"{jax.tree_util.keystr(path)}{array.dtype}{array.shape}".encode())
        summary.update(repr(array.tolist()).encode() if array.dtype == object else array.tobytes())
    return summary.hexdigest()


@cache
def versions() -> dict[str, str]:
    """Of tbcal, and of the packages that its numbers rest on."""
    return {"tbcal": __version__} | {name: metadata.version(name) for name in _PACKAGES}


@cache
def code() -> dict[str, str]:
    """Those versions, and a digest of tbcal's source, which can change between releases."""
    here = Path(__file__).parents[1]
    studies: Any = util.find_spec("tbcal.models")
    files = {*here.rglob("*.py"), *Path(studies.origin).parent.rglob("*.py")}
    texts = sorted(path.read_bytes().replace(b"\r\n", b"\n") for path in files)
    return versions() | {"tbcal's source": digest(b"".join(texts))[:12]}


def traced_digest(traced: Any, arguments: bool = False) -> str:
    """Of a trace's operations and constants at every depth; and of its `arguments`."""
    summary = hashlib.blake2b(digest_size=16)

    def add(value: Any, numbers: dict[Any, int]) -> None:
        summary.update(b",")
        if hasattr(value, "jaxpr") and hasattr(value, "consts"):
            add(list(value.consts), numbers)
            value = value.jaxpr
        if hasattr(value, "eqns"):
            numbers = {}
            add(list(value.constvars), numbers)
            add(list(value.invars) * (arguments or value is not traced.jaxpr), numbers)
            for step in value.eqns:
                parts = [step.primitive.name, *step.invars, *step.outvars]
                add([*parts, *(v for _, v in sorted(step.params.items()))], numbers)
            add(list(value.outvars), numbers)
        elif isinstance(value, list | tuple):
            for each in value:
                add(each, numbers)
        elif isinstance(value, Var):
            summary.update(f"{numbers.setdefault(value, len(numbers))}{value.aval}".encode())
        elif isinstance(value, Literal):
            add(np.asarray(value.val), numbers)
        elif isinstance(value, str | int | float | np.dtype | Enum):
            summary.update(repr(value).encode())
        elif hasattr(value, "dtype") and not isinstance(value, jax.core.Tracer | type):
            is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
            summary.update(np.asarray(jax.random.key_data(value) if is_key else value).tobytes())

    add(traced, {})
    return summary.hexdigest()
