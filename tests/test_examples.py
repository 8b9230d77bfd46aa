import runpy

import pytest

import tbcal


def test_first_model(root, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(root / "examples/first_model.py"), run_name="__main__")
    fit = tbcal.load("first_model.nc")
    assert fit.warnings == []
    assert list(fit.summary().index) == ["transmission", "fast", "reactivation"]


def test_the_tutorial_reaches_the_recomputed_icer(root, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cea = runpy.run_path(str(root / "examples/tutorial.py"), run_name="__main__")["cea"]
    assert cea.table()["icer"]["expanded"] == pytest.approx(923, rel=0.05)
    assert cea.increments("expanded", "base")[1].mean() == pytest.approx(131_600, rel=0.02)
    assert "Earlier treatment." in (tmp_path / "tutorial.html").read_text(encoding="utf-8")
