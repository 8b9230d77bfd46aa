import numpy as np
import pytest
import xarray as xr

from tbcal.storage import netcdf


@pytest.mark.parametrize("added", [{}, {"when": ("draw", np.array(["2020", "2021"], "M8[ns]"))}])
def test_a_tree_reads_back_as_if_xarray_had_written_it(added, tmp_path):
    posterior = xr.Dataset(
        {
            "v": (("draw", "age", "v_dim_0"), np.r_[np.nan, np.inf, 1:11].reshape(2, 2, 3)),
            "diverging": ("draw", [True, False]),
            "source": ("draw", np.array(["", "Enquête"], object)),
            **added,
        },
        {"draw": [0, 1], "age": ["0-4", "5+"]},
    )
    root = xr.Dataset(attrs={netcdf.VERSION_KEY: 1, "facts": "é" * 100_000})
    tree = xr.DataTree.from_dict({"/": root, "posterior": posterior, "empty": xr.Dataset()})
    netcdf.write_tree(tree, tmp_path / "ours.nc", False)
    tree.to_netcdf(tmp_path / "theirs.nc", engine="h5netcdf")
    ours, theirs = (netcdf.read_tree(tmp_path / f"{name}.nc") for name in ("ours", "theirs"))
    xr.testing.assert_identical(ours, theirs)
    assert list(ours["posterior"].data_vars) == list(posterior.data_vars)
    assert ours["posterior"]["diverging"].dtype == bool
