"""The study runs outside the checkout, from a wheel and from git."""

import shutil
import subprocess
import sys

import pandas as pd
import pytest


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.parametrize("version", ["3.11", "3.12"])
def test_a_fresh_install_runs_the_malawi_study(version, source, root, tmp_path):
    def call(*command):
        subprocess.run(command, cwd=tmp_path, check=True)

    python = shutil.which(f"python{version}")
    if python is None or subprocess.run([python, "-V"], capture_output=True).returncode:
        pytest.skip(f"python{version} is not installed")
    package = f"git+{root.as_uri()}"
    if source == "wheel":
        call(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", package)
        package = next(tmp_path.glob("*.whl"))
    call(python, "-m", "venv", "venv")
    call("venv/bin/pip", "install", "--quiet", package)
    call("venv/bin/tbcal", "run", "malawi-ipt", "--out", "out")
    diagnostics = pd.read_csv(tmp_path / "out/diagnostics.csv")
    assert len(diagnostics) == 27
    assert diagnostics["ess"].min() >= 400
