import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import toy_study
import xarray as xr

import tbcal


@pytest.fixture(scope="module")
def fits(tmp_path_factory):
    problem = toy_study.make(tmp_path_factory.mktemp("toy") / "study").problem(
        tbcal.Request(targets="seen")
    )
    return {method: tbcal.calibrate(problem.at("NA"), method) for method in ("imis", "nuts")}


def test_the_plot_of_targets_draws_the_data_and_the_posterior_band(fits):
    (axes,) = tbcal.plots.targets(fits["imis"]).axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("year", "a year")
    np.testing.assert_array_equal(axes.lines[1].get_ydata(), [103, 94, 85])
    band = axes.collections[0].get_paths()[0].vertices
    exact = np.quantile(0.5 * fits["imis"].draws["rate"], [0.025, 0.975])
    np.testing.assert_allclose(np.unique(band[band[:, 0] == 2000, 1]), exact)


def test_each_method_has_its_own_plot(fits):
    assert "The chains" in fits["nuts"].report()
    assert "The importance weights" in fits["imis"].report()
    with pytest.raises(tbcal.InputError, match="no chains"):
        tbcal.plots.traces(fits["imis"])
    assert "Did the sampler converge?" in fits["nuts"]._repr_html_()


def test_a_plot_of_targets_is_framed_on_them():
    model = tbcal.Model(lambda p: {"y": p["x"] * jnp.arange(200.0, 0, -1)}, range(1850, 2050))
    targets = pd.DataFrame({"output": "y", "time": [2010, 2020], "value": [40, 30], "sd": 3})
    fit = tbcal.calibrate(tbcal.Problem(model, {"x": tbcal.lognormal(0.5, 2)}, targets), draws=200)
    (axes,) = tbcal.plots.targets(fit).axes
    assert 2005 < axes.get_xlim()[0] < 2010 < 2020 < axes.get_xlim()[1] < 2025
    assert axes.get_ylim()[1] < 60


def test_arviz_reads_a_saved_fit_without_tbcal(fits, tmp_path):
    pytest.importorskip("arviz")
    for method, fit in fits.items():
        fit.save(tmp_path / f"{method}.nc")
    code = """if True:
        import sys, arviz, matplotlib
        matplotlib.use("agg")
        for method in ("imis", "nuts"):
            data = arviz.from_netcdf(method + ".nc")
            arviz.plot_trace(data)
            print(arviz.summary(data, round_to=8)["mean"]["rate"])
        assert "tbcal" not in sys.modules
    """
    said = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    means = [float(line.split()[0]) for line in said.splitlines()[-2:]]
    np.testing.assert_allclose(
        means, [fit.draws["rate"].mean() for fit in fits.values()], rtol=1e-6
    )


def test_truncated_newer_and_foreign_files_are_refused(fits, tmp_path):
    fits["imis"].save(tmp_path / "fit.nc")
    whole = (tmp_path / "fit.nc").read_bytes()
    for length in (0, 100, len(whole) // 2, len(whole) - 1):
        (tmp_path / "cut.nc").write_bytes(whole[:length])
        with pytest.raises(tbcal.InputError, match="truncated"):
            tbcal.load(tmp_path / "cut.nc")
    newer = fits["imis"].tree.copy()
    newer.attrs["tbcal_format"] = 99
    for tree, message in ((newer, "version 99.*Upgrade"), (xr.DataTree(), "not a fit")):
        tree.to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
        with pytest.raises(tbcal.InputError, match=message):
            tbcal.load(tmp_path / "other.nc")
