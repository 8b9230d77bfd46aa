import os
import re
import shutil
import subprocess
import sys

import numpy as np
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


def test_the_page_sorts_in_a_browser_without_errors(fits, tmp_path):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if browser is None:
        pytest.skip("Chromium is not installed")
    click = """<script>document.querySelector("th").click();
        const requests = performance.getEntriesByType("resource").length;
        document.title = `${document.querySelector("td").textContent} ${requests}`</script>"""
    (tmp_path / "page.html").write_text(fits["nuts"].report() + click, encoding="utf-8")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    flags += [f"--user-data-dir={tmp_path / 'profile'}", "--enable-logging=stderr", "--dump-dom"]
    page = (tmp_path / "page.html").as_uri()
    done = subprocess.run([browser, *flags, page], capture_output=True, text=True, timeout=120)
    assert re.search("<title>(.*)</title>", done.stdout)[1] == "fall 0"
    assert "CONSOLE" not in done.stderr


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
