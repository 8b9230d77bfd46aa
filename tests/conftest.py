import importlib
import os
from pathlib import Path

import pytest

os.environ.setdefault("TBCAL_CACHE", "off")  # tests leave nothing in the home folder
importlib.import_module("tbcal")  # sets JAX up before any test imports it

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def shared():
    folder = ROOT.parent / "shared"
    if not folder.is_dir():
        pytest.skip("the reference data are not beside this checkout")
    return folder
