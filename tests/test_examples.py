import runpy

import tbcal


def test_first_model(root, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(root / "examples/first_model.py"), run_name="__main__")
    fit = tbcal.load("first_model.nc")
    assert fit.warnings == []
    assert list(fit.summary().index) == ["transmission", "fast", "reactivation"]
