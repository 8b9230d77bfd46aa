"""The manual's code runs, its links lead somewhere, and it names everything that is public."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
import typer.main

import tbcal
from tbcal.cli import commands as cli
from tbcal.studies.study import study_names

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"))


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_python_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "targets/country", tmp_path, dirs_exist_ok=True)
    names = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    assert "tbcal" in names


def test_the_commands_parse():
    group, found = typer.main.get_command(cli.app), []
    for page in PAGES:
        text = page.read_text(encoding="utf-8").replace("\\\n", " ")
        found += re.findall(r"(?m)(?:^|`)tbcal (run [a-z][^`\n#]*)", text)
    for command in found:
        words = cli._repeat_who(shlex.split(command))[1:]
        study = group.commands["run"].make_context("run", words).params["study"]
        assert study in study_names() or study.endswith(".py")
    assert len(found) > 10


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for link in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / link).exists(), link


def test_every_public_name_and_option_is_in_the_manual():
    names = (ROOT / "docs/public-names.md").read_text(encoding="utf-8")
    for name in (*tbcal.__all__, *tbcal.decision.__all__, *tbcal.plots.__all__):
        assert f"`{name}`" in names
    manual = (ROOT / "docs/command-line.md").read_text(encoding="utf-8")
    for option in typer.main.get_command(cli.app).commands["run"].params[1:]:
        assert f"`{option.opts[0]}" in manual
