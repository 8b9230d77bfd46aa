"""The Malawi study from command to report, by the first release and by today's code."""

import contextlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import NamedTuple

import psutil

from .processes import HERE
from .timing import markdown

COMMIT = "0bff2e5"
_POLL_SECONDS = 0.1


class Cost(NamedTuple):
    """Of one command, with every process that it starts."""

    seconds: float
    cpu_seconds: float
    gigabytes: float


Runs = dict[tuple[str, str], Cost]  # by release or today, and cold or again


def words(place: str | None) -> list[str]:
    """What follows `tbcal run`."""
    return ["malawi-ipt", "--targets", "published", *(["--place", place] if place else [])]


def unpack(folder: Path, commit: str) -> None:
    """Lay a commit's package out in `folder`, as its wheel has it."""
    for source, prefix in (("tbcal", ""), ("models", "tbcal/"), ("targets", "tbcal/")):
        command = ("git", "-C", HERE.parent, "archive", f"--prefix={prefix}", commit, source)
        try:
            archive = subprocess.run(command, capture_output=True, check=True).stdout
        except FileNotFoundError:
            raise ChildProcessError("git is not installed") from None
        except subprocess.CalledProcessError:
            raise ChildProcessError(f"git does not find commit {commit} here") from None
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")


def _resident(process: psutil.Process) -> int:
    with contextlib.suppress(psutil.Error):
        return sum(each.memory_info().rss for each in (process, *process.children(recursive=True)))
    return 0


def cost(command: list[str], variables: dict[str, str], log: Path) -> Cost:
    """Run a command. Its peak is that of one process, or the greatest sum seen over all of them."""
    with log.open("w") as output:
        start, peak = time.perf_counter(), 0
        process = psutil.Popen(command, env=os.environ | variables, stdout=output, stderr=output)
        while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
            peak = max(peak, _resident(process))
            time.sleep(_POLL_SECONDS)
    seconds, (_, status, usage) = time.perf_counter() - start, ended
    if status:
        print(text := log.read_text().strip() or f"wait status {status}", file=sys.stderr)
        raise ChildProcessError(text.splitlines()[-1].replace("|", "/"))
    peak = max(peak, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
    return Cost(seconds, usage.ru_utime + usage.ru_stime, peak / 1e9)


@cache
def measure(place: str | None) -> Runs | str:
    """Each version with an empty cache, then with the cache that it left; or why not."""
    runs = {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        try:
            unpack(folder / "release", COMMIT)
            for when in ("cold", "again"):
                for version in ("release", "today"):
                    print(f"Running the Malawi study: {version}, {when}", file=sys.stderr)
                    variables = {"TBCAL_CACHE": str(folder / f"cache-{version}")}
                    if version == "release":
                        variables["PYTHONPATH"] = str(folder / "release")
                    command = [sys.executable, "-P", "-m", "tbcal", "run", *words(place)]
                    command += ["--out", str(folder / f"{version}-{when}")]
                    runs[version, when] = cost(command, variables, folder / "log")
        except ChildProcessError as error:
            return str(error)
    return runs


def table(place: str | None) -> str:
    """The four runs."""
    runs = measure(place)
    if isinstance(runs, str):
        return f"Not measured: {runs}."
    rows = [
        (", ".join(run), f"{each.seconds:.0f}", f"{each.cpu_seconds:.0f}", f"{each.gigabytes:.2f}")
        for run, each in runs.items()
    ]
    return markdown((f"`{' '.join(words(place))}`", "Seconds", "CPU seconds", "Peak, GB"), rows)
