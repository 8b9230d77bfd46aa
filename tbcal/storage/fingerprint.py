"""Short digests that tell whether two runs had the same numbers, or the same code."""

import hashlib
from functools import cache
from importlib import metadata, util
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import __version__

_PACKAGES = ("jax", "diffrax", "numpyro", "arviz-stats", "numpy", "scipy", "xarray")


def digest(tree: Any) -> str:
    """Of the arrays, numbers, text and bytes in a pytree, and of their names."""
    summary = hashlib.blake2b(digest_size=16)
    for path, leaf in jax.tree.leaves_with_path(tree):
        array = np.ascontiguousarray(memoryview(leaf) if isinstance(leaf, bytes) else leaf)
        summary.update(f"{jax.tree_util.keystr(path)}{array.dtype}{array.shape}".encode())
        summary.update(array.data)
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
