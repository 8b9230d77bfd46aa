"""Shell commands as a reader would type them. Each text runs once, so tests share long runs."""

import os
import re
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

from tbcal.studies.folder import read_folder

FIRST_STUDY = "tbcal new mine\ntbcal run mine/study.py"
_TOP = tempfile.TemporaryDirectory(prefix="tbcal-typed-")


class Done(NamedTuple):
    folder: Path
    said: str

    @property
    def run(self):
        """The last run that it reported."""
        page = re.findall(r"The report is (.*)", self.said)[-1]
        return read_folder((self.folder / page).parent)


def typed(text, files=(), **variables):
    """Run it in an empty folder, or one with links to some (name, file) pairs."""
    lines = (re.sub(r"\s+#.*", "", line) for line in text.strip().splitlines())
    return _typed("\n".join(lines), tuple(files), tuple(variables.items()))


@cache
def _typed(text, files, variables):
    folder = Path(tempfile.mkdtemp(dir=_TOP.name))
    for name, file in files:
        (folder / name).symlink_to(file)
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", text],
        cwd=folder,
        env=os.environ | path | dict(variables),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return Done(folder, done.stdout)
