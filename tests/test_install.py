"""The study runs outside the checkout, from a wheel and from git."""

import os
import shutil
import subprocess
import sys

import pandas as pd
import pytest

import tbcal


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.parametrize("version", ["3.11", "3.12"])
def test_a_fresh_install_runs_the_malawi_study(version, source, root, tmp_path):
    def call(*command):
        # What is installed runs with no compiler on its path.
        bare = {"PATH": ""} if command[0].endswith("tbcal") else {}
        subprocess.run(command, cwd=tmp_path, check=True, env=os.environ | bare)

    python = shutil.which(f"python{version}")
    if python is None or subprocess.run([python, "-V"], capture_output=True).returncode:
        pytest.skip(f"python{version} is not installed")
    package = f"git+{root.as_uri()}"
    if source == "wheel":
        call(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", package)
        package = next(tmp_path.glob("*.whl"))
    call(python, "-m", "venv", "venv")
    call("venv/bin/pip", "install", "--quiet", "--no-compile", package)
    call("venv/bin/tbcal", "run", "malawi-ipt", "--out", "out")
    diagnostics = pd.read_csv(tmp_path / "out/diagnostics.csv")
    assert len(diagnostics) == 27
    assert diagnostics["ess"].min() >= 400
    call("venv/bin/tbcal", "new", "mine")
    call("venv/bin/tbcal", "run", "mine/study.py")
    assert "cost_per_dalys_averted" in (tmp_path / "results/mine/results.csv").read_text()
    fit = tbcal.load(tmp_path / "results/mine/fits/all.nc")
    assert fit.diagnosis.statistics["solved_by"] == "the kernel"
