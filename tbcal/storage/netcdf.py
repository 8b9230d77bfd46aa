"""Fits on disk: netCDF in ArviZ's layout, with a format version and no pickle."""

from pathlib import Path

import xarray as xr

from ..errors import InputError
from .files import PathLike, atomic

FORMAT_VERSION = 1
VERSION_KEY = "tbcal_format"


def write_tree(tree: xr.DataTree, path: PathLike, overwrite: bool) -> None:
    """Save a fit's tree."""
    with atomic(path, overwrite) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf")


def read_tree(path: PathLike) -> xr.DataTree:
    """Read a fit's tree into memory, or say why the file is not one."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_timedelta=False) as opened:
            tree = opened.load()
    except PermissionError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError, TypeError, IndexError) as error:
        raise InputError(
            f"{path} cannot be read: it is truncated, damaged, or not a saved fit. "
            "Copy it again, or repeat the run: a run into its own folder makes it afresh."
        ) from error
    version = tree.attrs.get(VERSION_KEY)
    if version is not None and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, which is newer than this tbcal reads "
            f"({FORMAT_VERSION}). Upgrade tbcal."
        )
    if version is None or "posterior" not in tree.children:
        raise InputError(f"{path} is netCDF, but not a fit that tbcal saved.")
    return tree
