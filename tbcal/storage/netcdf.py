"""Fits on disk: netCDF in ArviZ's layout, with a format version and no pickle."""

import itertools
from pathlib import Path

import numpy as np
import xarray as xr

from ..errors import InputError
from .files import PathLike, atomic

FORMAT_VERSION = 2
VERSION_KEY = "tbcal_format"
_BARE = "This is a netCDF dimension but not a netCDF variable."  # the format's own words


def write_tree(tree: xr.DataTree, path: PathLike, overwrite: bool) -> None:
    """Save a fit's tree."""
    with atomic(path, overwrite) as temporary:
        if all(_is_plain(node) for node in tree.subtree):
            _write_plain(tree, temporary)
        else:  # something of the user's own has been added
            tree.to_netcdf(temporary, engine="h5netcdf")


def _is_plain(node: xr.DataTree) -> bool:
    """Whether a node has only numbers and text, and no groups below unless it is the root."""
    if (node.variables if node.is_root else node.children) or set(node.coords) - set(node.dims):
        return False
    return all(isinstance(value, str | int | np.integer) for value in node.attrs.values()) and all(
        not each.attrs
        and each.size
        and (name not in node.dims or each.dims == (name,))
        and (each.dtype.kind in "fiub" or all(isinstance(x, str) for x in each.values.flat))
        for name, each in node.variables.items()
    )


def _write_plain(tree: xr.DataTree, path: Path) -> None:
    """As xarray would, but ten times as fast: h5netcdf searches a group for each variable."""
    import h5py

    numbers = itertools.count()
    with h5py.File(path, "w", track_order=True) as file:
        for node in tree.subtree:
            group = file if node.is_root else file.create_group(node.name, track_order=True)
            group.attrs.update(node.attrs)
            stored = {}
            for name, each in node.variables.items():
                kind, values = each.dtype.kind, each.values
                if kind in "fiub":
                    stored[name] = group.create_dataset(
                        name, data=values.view("i1") if kind == "b" else values
                    )
                else:
                    stored[name] = group.create_dataset(
                        name, data=values.astype(object), dtype=h5py.string_dtype()
                    )
                if kind == "b":
                    stored[name].attrs["dtype"] = "bool"
            for dim, size in node.sizes.items():
                if dim not in stored:
                    stored[dim] = group.create_dataset(dim, (size,), ">f4")
                stored[dim].make_scale(dim if dim in node.variables else f"{_BARE}{size:10}")
                stored[dim].attrs["_Netcdf4Dimid"] = np.int32(next(numbers))
            for name, array in node.data_vars.items():
                for axis, dim in enumerate(array.dims):
                    h5py.h5ds.attach_scale(stored[name].id, stored[dim].id, axis)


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
