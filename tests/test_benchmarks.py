"""The benchmark's contenders solve one model, and its tables say what was measured."""

import re
import sys

import jax
import numpy as np
import pytest

from benchmarks import __main__ as driver
from benchmarks import compiler, ratios, release, studies
from benchmarks.ages import model, reference, with_c, with_tbcal

DRAWS = model.draws()[:, :9]  # more than fill a vector


@pytest.fixture(scope="module")
def exact():
    return reference.solve(DRAWS, rtol=1e-8)


def test_the_age_model_matches_scipy(exact):
    np.testing.assert_allclose(jax.jit(jax.vmap(with_tbcal.tuned))(*DRAWS), exact, rtol=1e-6)


@pytest.mark.skipif(compiler.find() is None, reason="no C compiler")
@pytest.mark.parametrize("runs", [1, pytest.param(8, marks=pytest.mark.slow)])
def test_the_age_model_in_c_matches_scipy(exact, runs):
    np.testing.assert_allclose(with_c.build(runs)(*DRAWS), exact, rtol=1e-6)


def test_ratios_take_the_faster_c_and_own_up_to_misses(monkeypatch):
    def contend(contest, name, cores):
        if name == "numpy":
            return {"failure": "out of memory"}
        time = {"c-eight-ages": 50, "c-eight-runs": 10}.get(name, 30)
        return {kind: {"microseconds": time} for kind in ("batch", "gradient", "small", "large")}

    seconds = {("release", "cold"): 70, ("release", "again"): 60}
    seconds |= {("today", "cold"): 20, ("today", "again"): 20}
    runs = {run: release.Cost(time, time, 1.0) for run, time in seconds.items()}
    monkeypatch.setattr(ratios, "contend", contend)
    monkeypatch.setattr(release, "measure", lambda place: runs)
    table = ratios.table(1, True, None)
    assert "over vectorised C | 3.00 | 2 or less | **no** |" in table
    assert "over C's run | 3.00 | 7 or less | yes |" in table
    assert "| - | 0.5 or less | - | not measured: out of memory |" in table
    assert "| 3.50 | 3 or more | yes |" in table
    assert "| 3.00 | 4 or more | **no** |" in table


def test_a_missing_release_is_skipped_with_its_reason(monkeypatch, tmp_path):
    monkeypatch.setattr(release, "COMMIT", "0" * 40)
    assert release.measure.__wrapped__(None).startswith("git ")
    monkeypatch.setenv("PATH", str(tmp_path))
    assert release.measure.__wrapped__(None) == "git is not installed"


def test_a_failed_command_is_not_a_timing(tmp_path):
    with pytest.raises(ChildProcessError, match="no such district"):
        release.cost([sys.executable, "-c", "exit('no such district')"], {}, tmp_path / "log")


def test_nested_traces_count_once_in_each_thread():
    spans = [(1, 2, 3), (1, 0, 10), (1, 4, 5), (1, 12, 13), (2, 1, 4)]
    assert studies.covered(studies.Span(*span, False) for span in spans) == 14


def test_the_page_has_a_place_for_every_table():
    marked = set(re.findall(r"<!-- (\w+) -->", driver.PAGE.read_text("utf-8")))
    assert marked == {"machine", "end", *driver.TABLES}
