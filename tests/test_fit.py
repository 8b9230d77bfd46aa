import os
import subprocess
import sys
from pathlib import Path

import cases
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr

import tbcal
from tbcal._startup import with_fused_loops


@pytest.fixture(scope="module")
def problem():
    targets = cases.table(
        {"place": "NA", "output": "x", "value": 1, "sd": "noise", "source": "Enquête"},
        {"place": "NA", "output": "x", "value": 1.5, "sd": 1},
    )
    return tbcal.Problem(cases.ECHO, {"x": dist.Normal(), "noise": tbcal.lognormal(1, 2)}, targets)


@pytest.mark.parametrize("method", ["sir", "imis", "nuts", "nelder-mead"])
def test_a_fit_survives_saving(problem, method, tmp_path):
    fit = tbcal.calibrate(problem, method, seed=4)
    fit.save(tmp_path / "fit.nc")
    again = tbcal.load(tmp_path / "fit.nc")
    xr.testing.assert_equal(again.tree, fit.tree)
    pd.testing.assert_frame_equal(again.summary(), fit.summary())
    pd.testing.assert_frame_equal(again.targets, problem.targets, check_dtype=False)
    assert (again.warnings, again.log_evidence) == (fit.warnings, fit.log_evidence)
    assert (again.place, again.method, again.settings["seed"]) == ("NA", method, 4)


def test_a_fit_of_format_1_opens(tmp_path):
    # A standard normal prior and one observation of 1 with an sd of 1, fitted by IMIS.
    fit = tbcal.load(Path(__file__).with_name("fixtures") / "format_1.nc")
    assert list(fit.summary().loc["x", ["mean", "sd"]]) == pytest.approx([0.5, 0.707], abs=0.12)
    assert (fit.method, list(fit.targets["value"])) == ("imis", [1])
    fit.report(tmp_path / "report.html")
    assert "Model runs" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_saving_never_loses_an_earlier_file(problem, tmp_path, monkeypatch):
    fit, path = tbcal.calibrate(problem), tmp_path / "fit.nc"
    path.write_text("earlier")
    with pytest.raises(FileExistsError):
        fit.save(path)

    def interrupted(self, target, **_):
        target.write_text("half")
        raise OSError("disk full")

    monkeypatch.setattr(xr.DataTree, "to_netcdf", interrupted)
    with pytest.raises(OSError, match="disk full"):
        fit.save(path, overwrite=True)
    assert [p.read_text() for p in tmp_path.iterdir()] == ["earlier"]


def test_a_users_xla_flags_survive():
    flags = with_fused_loops("--a=1 --xla_backend_extra_options=b=2")
    assert flags.startswith("--a=1 --xla_backend_extra_options=xla_cpu_small")
    assert flags.endswith(",b=2")
    assert with_fused_loops(flags) == flags


SCRIPT = """
import collections, jax, tbcal, cases
seen = collections.Counter()
jax.monitoring.register_event_listener(lambda event, **_: seen.update([event.split("/")[-1]]))
tbcal.calibrate(cases.gaussian(), "sir", samples=100, draws=10)
print(seen["cache_hits"], seen["cache_misses"])
"""


def test_a_second_process_takes_its_compilations_from_the_cache(root, tmp_path):
    variables = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    variables |= {"TBCAL_CACHE": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    first, second = (
        subprocess.check_output([sys.executable, "-c", SCRIPT], cwd=root / "tests", env=variables)
        for _ in range(2)
    )
    compiled = int(first.split()[1])
    assert compiled > 0
    assert int(second.split()[0]) >= compiled
    assert int(second.split()[1]) == 0
