import pytest
from typed import FIRST_STUDY, typed
from typer.testing import CliRunner

import tbcal
from tbcal.cli import app


def test_a_new_study_runs_to_a_costed_decision_and_is_never_overwritten(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "tbcal run 'my study/study.py'" in CliRunner().invoke(app, ["new", "my study"]).output
    done = typed(FIRST_STUDY)
    assert "DALYs averted" in done.said
    assert "1 ok" in done.said
    results = done.run.results.set_index(["scenario", "quantity"])["mean"]
    averted = results["base", "dalys"] - results["screening", "dalys"]
    assert results["screening", "dalys_averted"] == pytest.approx(averted)
    assert averted > 0
    assert "The decision" in (done.run.folder / "report.html").read_text()
    (tmp_path / "my study/study.py").unlink()
    with pytest.raises(tbcal.InputError, match=r"priors\.csv exists already"):
        CliRunner().invoke(app, ["new", "my study"], catch_exceptions=False)
    assert not (tmp_path / "my study/study.py").exists()
